"""Gaussian prediction and conditioning, which every Kalman-like filter of the package calls.

A mean is a vector, or a matrix whose columns share one covariance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .algebra import Pivots, diagonal, pivots, symmetric, tolerance
from .control import rarely

LOG_2PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    mean: Float[Array, "n ..."]
    cov: Float[Array, "n n"]


class Affine(NamedTuple):
    """The law of `matrix @ x + offset + noise` given `x`, where the noise has covariance `cov`."""

    matrix: Float[Array, "m n"]
    offset: Float[Array, "m ..."]
    cov: Float[Array, "m m"]


class Innovation(NamedTuple):
    """An observation `y` beside its prediction, split by `pivots` into independent residuals."""

    prior_mean: Float[Array, "n ..."]
    law: Affine
    y: Float[Array, "m ..."]
    observed: Bool[Array, " m"]
    expected: Gaussian
    pivots: Pivots

    @property
    def residual(self) -> Float[Array, "m ..."]:
        return self.pivots.decorrelate @ (self.y - self.expected.mean)

    @property
    def skipped(self) -> Bool[Array, " m"]:
        """The observed entries that the earlier ones determine."""
        return self.observed & ~self.pivots.used

    def magnitude(self) -> Float[Array, "m ..."]:
        """The size of the terms whose difference is the residual."""
        terms = abs(self.y) + abs(self.law.matrix) @ abs(self.prior_mean) + abs(self.law.offset)
        return lax.stop_gradient(abs(self.pivots.decorrelate) @ terms)

    def sound(self) -> Bool[Array, ""]:
        """False if a variance came out negative, or if rounding hid noise that is there."""
        negative = ~(self.pivots.variance >= -self.pivots.floor * tolerance(self.y) ** -0.5)
        return ~(self.skipped & (negative | pivots(self.law.cov, unroll=False).used)).any()

    def weigh(self, cross: Float[Array, "m n"]) -> tuple[Array, Array]:
        """From Cov(y, x): Cov(residual, x), and the gain that maps the residual to x."""
        loading = self.pivots.decorrelate @ cross
        return loading, loading.T * self.pivots.precision


def predict(prior: Gaussian, law: Affine) -> Gaussian:
    """The law of `A x + b + noise`: mean `A m + b`, covariance `A P A' + Q`."""
    cov = law.matrix @ prior.cov @ law.matrix.T + law.cov
    return Gaussian(law.matrix @ prior.mean + law.offset, symmetric(cov))


def innovate(prior: Gaussian, law: Affine, y: Array, observed: Array) -> tuple[Innovation, Array]:
    """Compare `y` with its prediction. Also returns Cov(y, x)."""
    cross = law.matrix @ prior.cov
    cov = cross @ law.matrix.T + symmetric(law.cov)
    expected = Gaussian(law.matrix @ prior.mean + law.offset, cov)
    scale = (law.matrix**2 * abs(diagonal(prior.cov))).sum(axis=1) + diagonal(law.cov)
    return Innovation(prior.mean, law, y, observed, expected, pivots(cov, observed, scale)), cross


def update(prior: Gaussian, law: Affine, y: Array, observed: Array) -> tuple[Gaussian, Innovation]:
    """Condition `x` on the observed entries of `y = H x + d + noise`.

    With `S = H P H' + R` and `K = P H' S⁻¹`, the mean becomes `m + K (y - H m - d)` and the
    covariance `P - K H P`. Where that difference loses digits, Joseph's form
    `(I - K H) P (I - K H)' + K R K'` takes its place.
    """
    innovation, cross = innovate(prior, law, y, observed)
    loading, gain = innovation.weigh(cross)
    cov, before = prior.cov - gain @ loading, diagonal(prior.cov)

    def joseph() -> Array:
        full_gain = gain @ innovation.pivots.decorrelate
        kept = jnp.eye(len(cov), dtype=cov.dtype) - full_gain @ law.matrix
        noise = full_gain @ law.cov @ full_gain.T
        stable = symmetric(kept @ prior.cov @ kept.T + noise)
        # A state that is read without noise is known exactly; rounding must not say otherwise.
        tiny = tolerance(cov)
        known = (abs(diagonal(stable)) <= tiny * before) & (diagonal(noise) <= tiny**2 * before)
        return stable - lax.stop_gradient(jnp.where(known[:, None] | known, stable, 0))

    cov = rarely((diagonal(cov) < 1e-3 * before).any(), joseph, cov)
    return Gaussian(prior.mean + gain @ innovation.residual, cov), innovation


def log_density(innovation: Innovation) -> Float[Array, ""]:
    """The log-density of the observed entries, for a vector mean.

    An entry that the others determine adds nothing if it agrees with them, and -inf if it does not.
    """
    found, residual = innovation.pivots, innovation.residual
    constant = (found.used * LOG_2PI + jnp.log(jnp.where(found.used, found.variance, 1))).sum()
    density = -0.5 * (constant + (residual**2 * found.precision).sum())

    def with_skipped() -> Array:
        wrong = innovation.skipped & contradicts(residual, found.floor, innovation.magnitude())
        return jnp.where(innovation.sound(), jnp.where(wrong.any(), -jnp.inf, density), jnp.nan)

    return rarely(innovation.skipped.any(), with_skipped, density)


def contradicts(residual: Array, floor: Array, magnitude: Array) -> Array:
    """Whether a residual that should be zero is more than rounding."""
    return ~(residual**2 <= 100 * floor + tolerance(residual) * magnitude**2)


def regress(cov: Float[Array, "m m"], cross: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """The matrix that predicts x from y, given Cov(y), singular or not, and Cov(y, x)."""
    return pivots(cov, unroll=False).solve(cross).T


def collapse(weights: Float[Array, " K"], parts: Gaussian) -> Gaussian:
    """The mean and covariance of a mixture, whose components lie along the first axis."""
    mean = weights @ parts.mean
    spread = parts.mean - mean
    second = parts.cov + spread[:, :, None] * spread[:, None, :]
    return Gaussian(mean, jnp.tensordot(weights, second, 1))


def residual_cov(cov: Float[Array, "n n"], explained: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`cov - explained`, with exact zeros for the variables that are explained in full."""
    rest = symmetric(cov - explained)
    known = abs(diagonal(rest)) <= tolerance(cov) * diagonal(cov)
    return rest - lax.stop_gradient(jnp.where(known[:, None] | known, rest, 0))


def invert(now: Gaussian, later: Gaussian, cross: Float[Array, "m n"]) -> Affine:
    """The law of `now` given `later`, from Cov(later, now): the Rauch-Tung-Striebel kernel."""
    gain = regress(later.cov, cross)
    return Affine(gain, now.mean - gain @ later.mean, now.cov - gain @ cross)
