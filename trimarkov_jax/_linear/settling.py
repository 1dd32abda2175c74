"""A Kalman filter that stops computing what has stopped changing.

With constant parameters, the covariance soon changes by no more than rounding. Steps then move the
mean alone, with the gains that they have, until another set of entries is observed. The signal's
variance must have stopped too. Inside `jit` the gaps cannot be seen beforehand, so a large batch
tries to settle anyway, which makes it slower if it has many.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._engine import steady
from .._numerics.algebra import diagonal
from .._numerics.control import is_guarded
from .._numerics.gaussian import Gaussian, Residuals
from .method import FilterStep, LinearMethod, SmootherStep
from .recursions import LagOne, filter_step, no_evidence, smoother_step
from .system import LinearModel, System

_ROUNDING = 32 * 2.0**-52
_MOST_CANCELLATION = 100


class Gains(NamedTuple):
    """All that decides the gains of a step."""

    cov: Float[Array, "n n"]
    observed: Bool[Array, " m"]


class Prediction(NamedTuple):
    """`observed` is of the step before. `change` is zero if that left the covariance as it was."""

    gaussian: Gaussian
    observed: Bool[Array, " m"]
    change: Float[Array, ""]

    def gains(self, observed: Array) -> Gains:
        moved = (self.change != 0) | (observed != self.observed).any()
        return steady(moved, Gains(self.gaussian.cov, observed))


class Settling(LinearMethod[Prediction, tuple[Gaussian, Gains]]):
    """It tells the engine at which steps the gains may have moved."""

    def _encode(self, model: LinearModel, gaussian: Gaussian) -> Prediction:
        observed = jnp.ones(model.observation_dim or 0, bool)
        return Prediction(gaussian, observed, jnp.ones((), gaussian.cov.dtype))

    def _gaussian(self, hidden: Prediction) -> Gaussian:
        return hidden.gaussian

    def _prior_cov(self, hidden: Prediction, observed: Array) -> Float[Array, "n n"]:
        return hidden.gains(observed).cov

    def _filter_step(
        self, system: System, hidden: Prediction, y: Array, observed: Array
    ) -> FilterStep[Prediction]:
        cov, observed = hidden.gains(observed)
        step = _split_step(system, Gaussian(hidden.gaussian.mean, cov), y, observed)
        change = _beyond_rounding(cov, step.following.cov, _resolution(step.innovation, cov))
        return FilterStep(*step[:2], Prediction(step.following, observed, change))

    def _last_evidence(self, hidden: Prediction) -> tuple[Gaussian, Gains]:
        return no_evidence(hidden.gaussian), Gains(hidden.gaussian.cov, hidden.observed)

    def _smoother_step(
        self,
        system: System,
        hidden: Prediction,
        y: Array,
        observed: Array,
        evidence: tuple[Gaussian, Gains],
        later: Gaussian,
    ) -> SmootherStep[tuple[Gaussian, Gains]]:
        (mean, cov), (own, last) = hidden.gaussian, evidence
        moved = (abs(cov - last.cov).sum() != 0) | (observed != last.observed).any()
        gains = steady(moved, Gains(cov, observed))
        prior = Gaussian(mean, gains.cov)
        lag = LagOne.after(system, prior, _split_step(system, prior, y, gains.observed))
        back = smoother_step(lag, own, later, lambda: system.move)
        return SmootherStep((back.evidence, gains), back.smoothed, back.lag_cov)


def _split_step(system: System, prior: Gaussian, y: Array, observed: Array) -> FilterStep[Gaussian]:
    """A guard's branch would tie the covariances to the data, so they come from a step without any."""
    step = filter_step(system, prior, y, observed)
    if not is_guarded():
        return step
    blank = Gaussian(jnp.zeros_like(prior.mean), prior.cov)
    pairs = zip(step[1:], filter_step(system, blank, jnp.zeros_like(y), observed)[1:], strict=True)
    return FilterStep(step.innovation, *(Gaussian(own.mean, other.cov) for own, other in pairs))


def _resolution(innovation: Residuals, cov: Float[Array, "n n"]) -> Float[Array, ""]:
    """The relative change of the covariance that is only rounding.

    It is less where the signal's variance is a small difference of large entries, as for states that
    are seen through their sum: that variance can be falling while no entry seems to move.
    """
    terms = (innovation.law.matrix**2 * diagonal(cov)).sum(axis=1)
    signal = abs(diagonal(innovation.expected.cov) - diagonal(innovation.law.cov))
    cancels = terms > _MOST_CANCELLATION * signal
    return _ROUNDING * jnp.where(cancels, _MOST_CANCELLATION * signal / terms, 1).min()


def _beyond_rounding(
    before: Float[Array, "n n"], after: Float[Array, "n n"], share: Float[Array, ""]
) -> Float[Array, ""]:
    """A sum of positive parts, which vectorises where a comparison of each entry does not."""
    size = jnp.sqrt(share * abs(diagonal(before)))
    excess = abs(after - before) - size * size[:, None]
    return (excess + abs(excess)).sum()
