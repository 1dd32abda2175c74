"""The exact estimates of a field. Each picks the fast path where the model and the image allow it."""

import functools
from collections.abc import Callable
from typing import ClassVar, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from .._contracts.estimates import Draw, Estimates, Outcome, Pass, present
from .._contracts.method import Sampler, Scorer, Smoother, Verb
from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import changed, leaves
from . import lines, modes
from .model import Field
from .sites import SiteMoments, Sites, draw, shifted, swap, times

Out = TypeVar("Out")

_WORKING_MATRICES = 24


class FieldMethod(Smoother[Field, None], Sampler[Field, None]):
    models: ClassVar[tuple[type, ...]] = (Field,)

    def init(self, model: Field, key: PRNGKeyArray | None) -> NoReturn:
        raise TypeError("a field is estimated whole, not as a stream")

    def step(self, model: Field, belief: None, y: Observation) -> NoReturn:
        raise TypeError("a field is estimated whole, not as a stream")

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        return verb != "stream" and super()._accepts(model, verb)

    def _sample(self, model: Field, series: Series) -> Draw:
        """The error of smoothing a simulated image has the law of the error on the real one."""
        assert series.key is not None
        shape = series.y.shape[:2]
        x, y = draw(model._sites(shape), series.key, shape)
        fake = changed(series, y=jnp.where(jnp.isnan(series.y), jnp.nan, y))
        real, simulated = self._smooth(model, series), self._smooth(model, fake)
        states = (
            x[..., : model.state_dim] + present(real.steps.mean) - present(simulated.steps.mean)
        )
        return Draw(Trajectories(states=states), real.outcome.ok & simulated.outcome.ok)


class ExactField(FieldMethod, Scorer):
    dense: bool = eqx.field(static=True)
    max_bytes: int = eqx.field(static=True)

    def __init__(self, *, dense: bool = False, max_bytes: int = 2**32) -> None:
        self.dense = checks.as_flag("dense", dense)
        self.max_bytes = checks.as_count("max_bytes", max_bytes)

    def _axis(self, shape: tuple[int, ...]) -> int:
        """The axis along which the filter moves."""
        return int(shape[1] > shape[0])

    def _has_modes(self, model: Field) -> bool:
        """Whether an image with no gaps can take the fast path."""
        scalar = model.state_dim == model.observation_dim == 1 and model._reach == (0, 0)
        constant = not any(leaf.varying for leaf in leaves(model) if leaf.name != "mean")
        return scalar and constant and not self.dense

    def _bytes(self, model: Field, y: AnyArray, smooth: bool) -> tuple[int, int]:
        """The memory that the fast path and the general one need."""
        shape = y.shape[-3:-1]
        steps, line = shape[:: -1 if self._axis(shape) else 1]
        state = model.state_dim * (model._reach[0] + 1) * (model._reach[1] + 1)
        itemsize = checks.float_type(y.dtype).itemsize
        matrix = (line * max(state, model.observation_dim)) ** 2 * itemsize
        return 6 * matrix, matrix * (_WORKING_MATRICES + steps * smooth)

    def _oriented(self, fn: Callable[[Sites, Array], Out], model: Field, y: Array) -> Out:
        """`fn` on the centred image, turned so that the filter moves along its first axis."""
        sites = model._sites(y.shape[:2])
        y = sites.centre(y)
        if not self._axis(y.shape):
            return fn(sites, y)
        return jax.tree.map(lambda x: swap(x) if x.ndim else x, fn(sites.transposed(), swap(y)))

    def _sweep(self, model: Field, series: Series, smooth: bool) -> Pass[None]:
        run = functools.partial((modes if series.complete else lines).run, smooth=smooth)
        moments, outcome = self._oriented(run, model, series.y)
        return Pass(_estimates(model, moments), outcome)

    def _filter(self, model: Field, series: Series) -> Pass[None]:
        return self._sweep(model, series, False)

    def _smooth(self, model: Field, series: Series) -> Pass[None]:
        sites, outcome = self._sweep(model, series, True)
        return Pass(Estimates(sites.mean, sites.cov), outcome)

    def _likelihood(self, model: Field, series: Series) -> Outcome:
        return self._oriented((modes if series.complete else lines).likelihood, model, series.y)

    def _gains_without_gaps(self, model: Field, count: int) -> bool:
        return self._has_modes(model)

    def _loops_by_itself(self, complete: bool) -> bool:
        return complete

    def _fixed_completeness(
        self, model: Field, series: Series, complete: bool | None, verb: Verb
    ) -> bool | None:
        """The general path may be too large to compile, so it is left out where it can be."""
        if series.horizon:
            raise ValueError(
                "model: a field has no forecast; pad the image with NaN, and smooth it"
            )
        by_modes, by_lines = self._bytes(model, series.y, smooth=verb != "filter")
        fast = self._has_modes(model) and (complete is None or complete)
        if fast and complete is None and by_lines <= self.max_bytes:
            return None
        if (needed := by_modes if fast else by_lines) > self.max_bytes:
            rows, columns = series.y.shape[-3:-1]
            raise ValueError(
                f"y: the exact estimate of {rows}×{columns} sites needs {needed / 2**30:,.1f} GiB, "
                f"over the limit of {self.max_bytes / 2**30:.3g} GiB that the method's max_bytes sets. "
                "tm.smooth(..., method=tm.ConjugateGradient()) gives the smoothed mean at any size"
            )
        return fast


class HorizontalFilter(ExactField):
    """The law of X[m,n] given Y[i,j] for i ≤ m and every j. `innovation` is the horizontal one.

    The options are those of `Causal`.
    """

    def _axis(self, shape: tuple[int, ...]) -> int:
        return 0


class VerticalFilter(ExactField):
    """The law of X[m,n] given Y[i,j] for j ≤ n and every i. `innovation` is the vertical one.

    The options are those of `Causal`.
    """

    def _axis(self, shape: tuple[int, ...]) -> int:
        return 1


class Causal(ExactField):
    """The law of X[m,n] given Y[i,j] for i ≤ m and j ≤ n; the default for a field.

    `innovation` is the diagonal one: Y[m,n] less its mean given the rest of that rectangle. `keep`
    may also ask for `horizontal_innovation` and `vertical_innovation`, which leave out its whole last
    row or column. `smooth` and `loglik` move along the longer axis.

    Args:
        dense: take the general path even where the fast one applies.
        max_bytes: refuse an image whose matrices would need more memory than this.
    """

    def _filter(self, model: Field, series: Series) -> Pass[None]:
        moments = self._oriented((modes if series.complete else lines).causal, model, series.y)
        estimates, sites = _estimates(model, moments), model._sites(series.y.shape[:2])
        for axis, name in enumerate(("horizontal_innovation", "vertical_innovation")):
            expected = sites.mean + times(sites[axis], shifted(moments.state.mean, axis))
            estimates.extras[name] = series.y - times(sites.observation, expected)
        return Pass(estimates, self._likelihood(model, series))


def _estimates(model: Field, moments: SiteMoments) -> Estimates[None]:
    """Of the field itself, from those of its centred Markov form."""
    (state, expected), size = moments, model.state_dim
    sites = model._sites(state.mean.shape[:2])
    return Estimates(
        (state.mean + sites.mean)[..., :size],
        state.cov[..., :size, :size],
        observation_mean=expected.mean + times(sites.observation, sites.mean),
        observation_cov=expected.cov,
    )
