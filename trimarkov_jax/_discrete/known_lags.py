"""The likelihood of Hamilton's model when no value is missing, so that the lags need no law."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contracts.estimates import Outcome
from .._contracts.method import Scorer
from .._contracts.model import Model
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import pivots, safe_sqrt
from .._numerics.gaussian import LOG_2PI
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import at_time, changed, values_of
from .._tables.arrays import is_unbroken
from .autoregressive import HamiltonEmission
from .forward_backward import ForwardBackward
from .hidden import DiscreteModel, HiddenMarkov
from .kernels import PROBABILITIES, Shift


class KnownLags(ForwardBackward, Scorer):
    """A first attempt, for the likelihood alone. It is NaN at an outlier that might cause underflow."""

    @staticmethod
    def suits(model: Model, y: AnyArray) -> bool:
        if type(model) is not HiddenMarkov or type(model.emission) is not HamiltonEmission:
            return False
        # With a move that is impossible, a history that underflows might be the only way on.
        transition = vars(model.chain)["transition"]
        return (
            checks.is_concrete(transition)
            and bool(np.all(np.asarray(values_of(transition)) > 1e-12))
            and is_unbroken(y)
        )

    def _likelihood(self, model: DiscreteModel, series: Series) -> Outcome:
        start = at_time(cast(HiddenMarkov, model), 0)
        order, tiny = start._lags, jnp.finfo(series.y.dtype).tiny ** 0.5
        # Measured from one of its own values, y keeps its digits in the sum of its lags.
        level = lax.stop_gradient(series.y[jnp.argmax(~jnp.isnan(series.y[:, 0]))])
        padded = jnp.pad(
            series.y - jnp.nan_to_num(level), ((order, 0), (0, 0)), constant_values=jnp.nan
        )
        windows = jnp.stack([padded[order - k :][: series.steps] for k in range(order + 1)], axis=1)

        def step(
            model: HiddenMarkov, law: Array, y: Observation, now: tuple[Array, Array]
        ) -> tuple[Array, Array]:
            (window, counts), count = now, model._axes.regimes
            own = cast(HamiltonEmission, model.emission)._for_regimes(count)
            found = jax.vmap(pivots)(own.cov)
            whiten = safe_sqrt(found.precision)[..., None] * found.decorrelate
            offsets = (
                changed(own, mean=own.mean - jnp.nan_to_num(level))
                ._offsets(count)
                .reshape(-1, *own.mean.shape)
            )
            rest = window[0] - (own.coefficients * window[1:, None]).sum(axis=(1, 3))
            errors = (whiten * rest[:, None]).sum(axis=-1) - (whiten * offsets[:, :, None]).sum(
                axis=-1
            )
            constant = (jnp.log(jnp.where(found.used, found.variance, jnp.nan)) + LOG_2PI).sum(
                axis=1
            )
            least = lax.stop_gradient(constant.min())
            weights = law * jnp.exp(
                -0.5 * counts * ((errors**2).sum(axis=-1) + (constant - least))
            ).reshape(-1)
            total = weights.sum()
            following = Shift(model.chain._move(y.input)).push(weights, PROBABILITIES) * (1 / total)
            # A history lasts p + 1 steps, and gains on the others at most 1 / total in each.
            return following, jnp.log(
                jnp.where(total > tiny ** (1 / (order + 1)), total, jnp.nan)
            ) - 0.5 * counts * least

        counts = (~jnp.isnan(windows).any(axis=(1, 2))).astype(windows.dtype)
        loglik = sweep(
            step,
            start._first(),
            cast(HiddenMarkov, model),
            series,
            (jnp.nan_to_num(windows), counts),
        )[1].sum()
        return Outcome(jnp.isfinite(loglik), loglik)
