"""The likelihood of Hamilton's model when no value is missing, so that the lags need no law."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._contracts.estimates import Outcome
from .._contracts.method import Scorer
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import pivots, safe_sqrt
from .._numerics.gaussian import LOG_2PI
from .._pytrees.parameters import at_time, changed
from .autoregressive import HamiltonEmission
from .forward_backward import ForwardBackward
from .hidden import DiscreteModel, HiddenMarkov
from .kernels import PROBABILITIES, Shift
from .states import Chain


class KnownLags(ForwardBackward, Scorer):
    """A first attempt, for the likelihood alone. It is NaN at an outlier that might cause underflow."""

    def _likelihood(self, model: DiscreteModel, series: Series) -> Outcome:
        model = cast(HiddenMarkov, model)
        start = at_time(model, 0)
        terms = _terms(cast(HamiltonEmission, start.emission), start._axes.regimes, series.y)
        # A history lasts p + 1 steps, and gains on the others at most 1 / total in each.
        least_total = jnp.finfo(series.y.dtype).tiny ** (0.5 / (start._lags + 1))

        def step(
            chain: Chain, law: Array, y: Observation, now: tuple[Array, Array]
        ) -> tuple[Array, Array]:
            rest, counts = now
            squares = ((rest - terms.offsets) ** 2).sum(axis=-1) + terms.excess
            weights = law * jnp.exp(-0.5 * counts * squares).reshape(-1)
            total = weights.sum()
            return Shift(chain._move(y.input)).push(weights, PROBABILITIES) * (1 / total), total

        totals = sweep(step, start._first(), model.chain, series, (terms.rest, terms.counts))[1]
        logs = jnp.log(jnp.where(totals > least_total, totals, jnp.nan))
        loglik = (logs - 0.5 * terms.counts * terms.least).sum()
        return Outcome(jnp.isfinite(loglik), loglik)


class _Terms(NamedTuple):
    """Where `counts`, -2 log density = |rest[t] - offsets[h]|² + excess + least, for earlier regimes h.

    They are found before the loop, so that a step and its derivative are a few products.
    """

    rest: Float[Array, "T K ny"]
    offsets: Float[Array, "H K ny"]
    excess: Float[Array, " K"]
    least: Float[Array, ""]
    counts: Float[Array, " T"]


def _terms(emission: HamiltonEmission, count: int, y: Float[Array, "T ny"]) -> _Terms:
    own, order = emission._for_regimes(count), emission._order
    # Measured from one of its own values, y keeps its digits in the sum of its lags.
    level = lax.stop_gradient(jnp.nan_to_num(y[jnp.argmax(~jnp.isnan(y[:, 0]))]))
    padded = jnp.pad(y - level, ((order, 0), (0, 0)), constant_values=jnp.nan)
    windows = jnp.stack([padded[order - k :][: len(y)] for k in range(order + 1)], axis=1)
    counts, windows = ~jnp.isnan(windows).any(axis=(1, 2)), jnp.nan_to_num(windows)
    found = jax.vmap(pivots)(own.cov)
    whiten = safe_sqrt(found.precision)[..., None] * found.decorrelate
    offsets = changed(own, mean=own.mean - level)._offsets(count).reshape(-1, *own.mean.shape)
    rest = windows[:, :1] - (own.coefficients * windows[:, None, 1:, None]).sum(axis=(2, 4))
    constant = (jnp.log(jnp.where(found.used, found.variance, jnp.nan)) + LOG_2PI).sum(axis=1)
    least = lax.stop_gradient(constant.min())
    rest, offsets = ((whiten * x[:, :, None]).sum(axis=-1) for x in (rest, offsets))
    return _Terms(rest, offsets, constant - least, least, counts.astype(y.dtype))
