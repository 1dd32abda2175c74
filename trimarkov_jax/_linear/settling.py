"""A Kalman filter that stops computing what has stopped changing.

With constant parameters, the covariance soon changes by no more than rounding. Steps then move the
mean alone, with the gains that they have, until another set of entries is observed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._contracts.series import Observation, Series
from .._engine import skips_branches
from .._numerics.algebra import Pivots, diagonal
from .._numerics.control import rarely
from .._numerics.gaussian import Gaussian, Innovation, Sensors
from .._pytrees.parameters import varying_values
from .method import FilterStep, LinearMethod, SmootherStep, equations
from .recursions import LagOne, filter_step, no_evidence, smoother_step
from .system import LinearModel, System

_ROUNDING = 32 * 2.0**-52


def may_settle(model: LinearModel, series: Series) -> bool:
    """Where it pays: until it settles, and at gaps, a small model's step takes twice as long.

    Float32 is left out, since a slow drift could pass for its rounding.
    """
    if varying_values(model) or series.y.dtype != jnp.float64 or not skips_branches():
        return False
    move, measure, cross = jax.eval_shape(lambda: model._system(None))
    size = len(move.cov)
    if isinstance(measure, Sensors):
        return False
    return cross is None and series.steps >= (32 if size > 24 else 128 if size >= 16 else 8192)


class Gains(NamedTuple):
    """All that a step computes from the covariance `prior` alone."""

    prior: Float[Array, "n n"]
    observed: Bool[Array, " m"]
    expected: Float[Array, "m m"]
    pivots: Pivots
    gain: Float[Array, "n m"]
    weighted: Float[Array, "n m"]
    lag: LagOne
    settled: Bool[Array, ""]

    @staticmethod
    def of(system: System, prior: Gaussian, y: Array, observed: Array) -> "Gains":
        innovation, _, following = step = filter_step(system, prior, y, observed)
        (loading, seen), size = innovation.loadings(prior.cov), _ROUNDING * diagonal(prior.cov)
        return Gains(
            prior.cov,
            observed,
            innovation.expected.cov,
            innovation.pivots,
            seen.T * innovation.pivots.precision,
            loading.T * innovation.pivots.precision,
            LagOne.after(system, prior, step),
            ((following.cov - prior.cov) ** 2 <= size * size[:, None]).all(),
        )

    def renewed(
        self, stale: Array, system: System, prior: Gaussian, y: Array, observed: Array
    ) -> tuple["Gains", Array]:
        """Also says whether they are new."""
        stale |= (observed != self.observed).any()
        gains = rarely(stale, lambda: Gains.of(system, prior, y, observed), self)
        return gains, stale

    def step(
        self, is_new: Array, system: System, mean: Array, y: Array, observed: Array
    ) -> FilterStep:
        move, measure, _ = system
        expected = Gaussian(measure.matrix @ mean + measure.offset, self.expected)
        innovation = Innovation(mean, measure, y, observed, expected, self.pivots)
        mean = jnp.where(is_new, self.lag.filtered.mean, mean + self.gain @ innovation.residual)
        following = Gaussian(move.matrix @ mean + move.offset, self.lag.following.cov)
        return FilterStep(innovation, Gaussian(mean, self.lag.filtered.cov), following)


class Settling(LinearMethod[tuple[Gaussian, Gains], tuple[Gaussian, Gains]]):
    """The belief and the backward message each carry the gains of their last step."""

    def _encode(self, model: LinearModel, gaussian: Gaussian) -> tuple[Gaussian, Gains]:
        zero = jnp.zeros(model.observation_dim or 0, gaussian.cov.dtype)
        y = Observation(zero, zero == 0, None, jnp.int32(0))
        system, value = equations(model, y)
        return gaussian, _zeros(lambda: Gains.of(system, gaussian, value, y.observed))

    def _gaussian(self, hidden: tuple[Gaussian, Gains]) -> Gaussian:
        return hidden[0]

    def _filter_step(
        self, system: System, hidden: tuple[Gaussian, Gains], y: Array, observed: Array
    ) -> FilterStep:
        prior, gains = hidden
        gains, is_new = gains.renewed(~gains.settled, system, prior, y, observed)
        step = gains.step(is_new, system, prior.mean, y, observed)
        return FilterStep(step.innovation, step.filtered, (step.following, gains))

    def _last_evidence(self, hidden: tuple[Gaussian, Gains]) -> tuple[Gaussian, Gains]:
        blank = _zeros(lambda: hidden[1])
        return no_evidence(hidden[0]), blank._replace(prior=blank.prior + jnp.nan)

    def _smoother_step(
        self,
        system: System,
        hidden: tuple[Gaussian, Gains],
        y: Array,
        observed: Array,
        evidence: tuple[Gaussian, Gains],
        later: Gaussian,
    ) -> SmootherStep:
        prior, (own, gains) = hidden[0], evidence
        gains, is_new = gains.renewed((prior.cov != gains.prior).any(), system, prior, y, observed)
        innovation, filtered, following = gains.step(is_new, system, prior.mean, y, observed)
        carry = gains.lag.carry._replace(offset=gains.weighted @ innovation.residual)
        lag = LagOne(filtered, following, gains.lag.cross, carry)
        back = smoother_step(lag, own, later, lambda: system.move)
        return SmootherStep((back.evidence, gains), back.smoothed, back.lag_cov)


def _zeros(fn: Callable[[], Gains]) -> Gains:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(fn))
