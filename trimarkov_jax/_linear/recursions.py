"""One step of the Kalman filter, and one of a smoother that inverts no state covariance."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._numerics.algebra import diagonal, pivots, safe_sqrt, symmetric, tolerance, without_rounding
from .._numerics.control import is_guarded, rarely
from .._numerics.gaussian import (
    Affine,
    Gaussian,
    Innovation,
    Sensors,
    invert,
    predict,
    residual_cov,
    update,
    update_in_turn,
)
from .._numerics.sparse import dense
from .method import FilterStep, SmootherStep
from .system import System


def filter_step(system: System, prior: Gaussian, y: Array, observed: Array) -> FilterStep[Gaussian]:
    """Condition on y[t], then predict s[t+1]."""
    if isinstance(system.measure, Sensors):
        filtered, in_turn = update_in_turn(prior, system.measure, y, observed, system.move)
        return FilterStep(in_turn, filtered, predict(filtered, system.move))
    filtered, innovation = update(prior, system.measure, y, observed, system.move)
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


def decorrelated(system: System, y: Array, observed: Array) -> Affine:
    """The law of s[t+1] given s[t] and the observed entries of y[t].

    An entry that y[t] gives in full gets exact zeros, or `invert` would divide by their rounding.
    """
    move, measure = system.move, system.measure
    if system.cross is None:
        return move
    found = pivots(measure.cov, observed)
    known = found.solve(system.cross.T).T
    cov = residual_cov(move.cov, known @ system.cross.T)
    explained = jnp.where(diagonal(cov) == 0, safe_sqrt(diagonal(move.cov)), 0)
    weights = safe_sqrt(found.precision) @ abs(found.decorrelate) @ abs(measure.matrix)
    matrix = without_rounding(
        move.matrix - known @ measure.matrix, jnp.outer(explained, weights), tolerance(cov)
    )
    return Affine(matrix, move.offset + known @ (y - measure.offset), cov)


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
        matrix, (loading, seen) = system.move.matrix, innovation.loadings(prior.cov)
        weighted = loading.T * innovation.pivots.precision
        toward, cross = seen @ matrix.T, matrix @ filtered.cov
        if system.cross is not None:
            shared, gain = cast(Innovation, innovation).weigh(system.cross.T)
            toward, cross = toward + shared, cross - gain @ seen
        back = dense(matrix).T - weighted @ toward
        # After a long gap, an unstable model would multiply the rounding of L by a huge factor.
        # Without guards, the update that ends such a gap has given NaN.
        back = without_rounding(back, abs(dense(matrix).T)) if is_guarded() else back
        carry = Affine(back, weighted @ innovation.residual, weighted @ loading)
        return LagOne(filtered, following, cross, carry)

    def by_evidence(self, evidence: Gaussian) -> tuple[Gaussian, Array]:
        """The Bryson-Frazier step, which is right for singular predictions too."""
        weighed = evidence.cov @ self.cross
        mean = self.filtered.mean + self.cross.T @ evidence.mean
        smoothed = Gaussian(mean, symmetric(self.filtered.cov - self.cross.T @ weighed))
        return smoothed, self.cross - self.following.cov @ weighed

    def cancels(self, evidence: Gaussian, smoothed: Gaussian) -> Bool[Array, ""]:
        """Whether `by_evidence` lost digits, as it does after a very wide prior or in a long gap."""
        variance = diagonal(self.filtered.cov)
        large_terms = diagonal(evidence.cov) @ self.cross**2 > 1e3 * variance
        return ((variance > 0) & (large_terms | self._is_small(smoothed))).any()

    def narrows_to(self, later: Gaussian) -> Bool[Array, ""]:
        """Whether the next step knows a state so much better that `by_evidence` must cancel.

        Evidence that has lost its own digits gives a result too wide for `cancels` to notice.
        """
        by_later_data = self._is_small(later) & ~self._is_small(self.following)
        return (by_later_data & (diagonal(later.cov) > 0)).any()

    def _is_small(self, law: Gaussian) -> Bool[Array, " n"]:
        variance = diagonal(self.filtered.cov)
        return diagonal(law.cov) < jnp.finfo(variance.dtype).eps ** 0.4 * variance


def no_evidence(like: Gaussian) -> Gaussian:
    return Gaussian(jnp.zeros_like(like.mean), jnp.zeros_like(like.cov))


def smoother_step(
    lag: LagOne, evidence: Gaussian, later: Gaussian, move: Callable[[], Affine]
) -> SmootherStep[Gaussian]:
    """Smooth s[t] from the evidence about s[t+1], or from its smoothed law where that is safer.

    `move` gives the law of s[t+1] given s[t] and y[t].
    """

    def by_kernel() -> tuple[Gaussian, Array]:
        kernel = invert(lag.filtered, move())
        return predict(later, kernel), later.cov @ kernel.matrix.T

    smoothed, lag_cov = lag.by_evidence(evidence)
    cancels, earlier = lag.cancels(evidence, smoothed), predict(evidence, lag.carry)
    if not is_guarded():  # the evidence takes the NaN to the start, where the pass is judged
        return SmootherStep(
            earlier._replace(mean=jnp.where(cancels, jnp.nan, earlier.mean)), smoothed, lag_cov
        )
    cancels |= lag.narrows_to(later)
    return SmootherStep(earlier, *rarely(cancels, by_kernel, (smoothed, lag_cov)))
