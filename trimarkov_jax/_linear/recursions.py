"""One step of the Kalman filter, and one of a smoother that inverts no state covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._numerics.algebra import diagonal, symmetric
from .._numerics.control import rarely
from .._numerics.gaussian import Affine, Gaussian, invert, predict, update
from .method import FilterStep, SmootherStep
from .system import System


def filter_step(system: System, prior: Gaussian, y: Array, observed: Array) -> FilterStep[Gaussian]:
    """Condition on y[t], then predict s[t+1]."""
    filtered, innovation = update(prior, system.measure, y, observed)
    if system.cross is None:
        return FilterStep(innovation, filtered, predict(filtered, system.move))
    # With correlated noise, y[t] also reveals part of the move: s[t+1] - K y[t] is independent of it.
    move, measure = system.move, system.measure
    gain = innovation.pivots.solve(measure.matrix @ prior.cov @ move.matrix.T + system.cross.T).T
    shared = gain @ system.cross.T
    noise = move.cov - shared - shared.T + gain @ measure.cov @ gain.T
    law = Affine(
        move.matrix - gain @ measure.matrix, move.offset + gain @ (y - measure.offset), noise
    )
    return FilterStep(innovation, filtered, predict(prior, law))


class LagOne(NamedTuple):
    """How s[t] is tied to s[t+1], given y[:t+1].

    Evidence is the gradient `r` and the curvature `N` of the log-likelihood of later observations,
    as a function of the predicted mean. It is held in a `Gaussian` because `carry` moves it back by
    the formulas of a prediction: `r ← L' r + H' S⁻¹ e` and `N ← L' N L + H' S⁻¹ H`.
    """

    filtered: Gaussian
    following: Gaussian
    cross: Float[Array, "n n"]
    """Cov(s[t+1], s[t])."""
    carry: Affine

    @staticmethod
    def of(system: System, prior: Gaussian, y: Array, observed: Array) -> "LagOne":
        return LagOne.after(system, prior, filter_step(system, prior, y, observed))

    @staticmethod
    def after(system: System, prior: Gaussian, step: FilterStep[Gaussian]) -> "LagOne":
        innovation, filtered, following = step
        matrix, measure = system.move.matrix, system.measure.matrix
        loading, weighted = innovation.weigh(measure)
        seen = innovation.weigh(measure @ prior.cov)[0]
        toward, cross = seen @ matrix.T, matrix @ filtered.cov
        if system.cross is not None:
            shared, gain = innovation.weigh(system.cross.T)
            toward, cross = toward + shared, cross - gain @ seen
        carry = Affine(
            matrix.T - weighted @ toward, weighted @ innovation.residual, weighted @ loading
        )
        return LagOne(filtered, following, cross, carry)

    def by_evidence(self, evidence: Gaussian) -> tuple[Gaussian, Array]:
        """The Bryson-Frazier step, which is right for singular predictions too."""
        weighed = evidence.cov @ self.cross
        mean = self.filtered.mean + self.cross.T @ evidence.mean
        smoothed = Gaussian(mean, symmetric(self.filtered.cov - self.cross.T @ weighed))
        return smoothed, self.cross - self.following.cov @ weighed

    def cancels(self, evidence: Gaussian) -> Bool[Array, ""]:
        """Whether `by_evidence` would lose digits, as it does after a very wide prior."""
        variance = diagonal(self.filtered.cov)
        return ((variance > 0) & (diagonal(evidence.cov) @ self.cross**2 > 1e3 * variance)).any()

    def kernel(self) -> Affine:
        """The law of s[t] given s[t+1], for the Rauch-Tung-Striebel step."""
        return invert(self.filtered, self.following, self.cross)


def no_evidence(like: Gaussian) -> Gaussian:
    return Gaussian(jnp.zeros_like(like.mean), jnp.zeros_like(like.cov))


def smoother_step(lag: LagOne, evidence: Gaussian, later: Gaussian) -> SmootherStep[Gaussian]:
    """Smooth s[t] from the evidence about s[t+1], or from its smoothed law where that is safer."""

    def by_kernel() -> tuple[Gaussian, Array]:
        kernel = lag.kernel()
        return predict(later, kernel), later.cov @ kernel.matrix.T

    smoothed, lag_cov = rarely(lag.cancels(evidence), by_kernel, lag.by_evidence(evidence))
    return SmootherStep(predict(evidence, lag.carry), smoothed, lag_cov)
