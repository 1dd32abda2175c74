"""Gaussian prediction and conditioning, which every Kalman-like filter of the package calls.

A mean is a vector, or a matrix whose columns share one covariance. `factored.py` adds the same
operations on square roots.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from . import accuracy
from .algebra import Pivots, diagonal, pivots, symmetric, tolerance, without_rounding
from .control import guard, is_guarded
from .sparse import dense

LOG_2PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    mean: Float[Array, "n ..."]
    cov: Float[Array, "n n"]


class Affine(NamedTuple):
    """The law of `matrix @ x + offset + noise` given `x`, where the noise has covariance `cov`."""

    matrix: Float[Array, "m n"]
    offset: Float[Array, "m ..."]
    cov: Float[Array, "m m"]


class Sensors(Affine):
    """A law whose noises are independent, so that its rows can be taken one at a time."""


class Innovation(NamedTuple):
    """An observation `y` beside its prediction, split by `pivots` into independent residuals."""

    prior_mean: Float[Array, "n ..."]
    law: Affine
    y: Float[Array, "m ..."]
    observed: Bool[Array, " m"]
    expected: Gaussian
    pivots: Pivots
    residual: Float[Array, "m ..."]

    @staticmethod
    def of(
        prior_mean: Array, law: Affine, y: Array, observed: Array, expected: Gaussian, found: Pivots
    ) -> "Innovation":
        residual = found.decorrelate @ (y - expected.mean)
        return Innovation(prior_mean, law, y, observed, expected, found, residual)

    @property
    def skipped(self) -> Bool[Array, " m"]:
        """The observed entries that the earlier ones determine."""
        return self.observed & ~self.pivots.used

    def magnitude(self) -> Float[Array, "m ..."]:
        """The size of the terms whose difference is the residual."""
        terms = abs(self.y) + abs(self.law.matrix) @ abs(self.prior_mean) + abs(self.law.offset)
        return lax.stop_gradient(abs(self.pivots.decorrelate) @ terms)

    def is_accurate(self) -> Bool[Array, ""]:
        """False if a variance came out negative, or if rounding hid noise that is there."""
        negative = _is_negative(self.pivots)
        return ~(self.skipped & (negative | pivots(self.law.cov, unroll=False).used)).any()

    def weigh(self, cross: Float[Array, "m n"]) -> tuple[Array, Array]:
        """From Cov(y, x): Cov(residual, x), and the gain that maps the residual to x."""
        loading = self.pivots.decorrelate @ cross
        return loading, loading.T * self.pivots.precision

    def loadings(self, cov: Float[Array, "n n"]) -> tuple[Array, Array]:
        """How the residuals depend on x, and their covariance with it, from its prior `cov`."""
        return self.weigh(self.law.matrix)[0], self.weigh(self.law.matrix @ cov)[0]


class InTurn(NamedTuple):
    """As `Innovation`, for `Sensors` that were taken one at a time. `pivots` has no `decorrelate`."""

    law: Affine
    expected: Gaussian
    observed: Bool[Array, " m"]
    pivots: Pivots
    residual: Float[Array, "m ..."]
    terms: Float[Array, "m ..."]
    loading: Float[Array, "m n"]
    cross: Float[Array, "m n"]

    @property
    def skipped(self) -> Bool[Array, " m"]:
        return self.observed & ~self.pivots.used

    def magnitude(self) -> Float[Array, "m ..."]:
        return self.terms

    def is_accurate(self) -> Bool[Array, ""]:
        return ~(self.skipped & (_is_negative(self.pivots) | (diagonal(self.law.cov) > 0))).any()

    def loadings(self, cov: Float[Array, "n n"]) -> tuple[Array, Array]:
        return self.loading, self.cross


Residuals: TypeAlias = Innovation | InTurn


def _is_negative(found: Pivots) -> Bool[Array, " m"]:
    return ~(found.variance >= -found.floor * tolerance(found.floor) ** -0.5)


@functools.singledispatch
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
    found = pivots(cov, observed, scale, share=None if is_guarded() else accuracy.least_share(cov))
    return Innovation.of(prior.mean, law, y, observed, expected, found), cross


@functools.singledispatch
def update(
    prior: Gaussian, law: Affine, y: Array, observed: Array, move: Affine | None = None
) -> tuple[Gaussian, Innovation]:
    """Condition `x` on the observed entries of `y = H x + d + noise`.

    With `S = H P H' + R` and `K = P H' S⁻¹`, the mean becomes `m + K (y - H m - d)` and the
    covariance `P - K H P`. Where that difference loses digits, `_joseph` takes its place. If the
    `move` between steps is given, a result that fails the tests of `accuracy.py` is NaN.
    """
    innovation, cross = innovate(prior, law, y, observed)
    loading, gain = innovation.weigh(cross)
    usual = Gaussian(prior.mean + gain @ innovation.residual, prior.cov - gain @ loading)
    shrinks, cancels = (diagonal(usual.cov) < 1e-3 * diagonal(prior.cov)).any(), False
    # Without guards, `innovate` skips a pivot that is lost, and a stall still shows at the end.
    if move is not None and is_guarded():
        cancels = accuracy.is_lost(innovation.pivots) | accuracy.stalls(law, prior.cov, observed)
        shrinks |= cancels

    def guarded() -> Gaussian:
        (kept, offset, cov), full_gain, swamped = _joseph(prior.cov, innovation, gain)
        if move is not None:
            swamped &= accuracy.dwarfs_noise(innovation, move, accuracy.least_share(cov))
            # Noises that are nearly the same cancel in K R K'.
            terms, after = full_gain**2 @ diagonal(law.cov), diagonal(cov)
            alike = ((after > 0) & (after < accuracy.least_share(cov) * terms)).any()
            cov = jnp.where(swamped | alike | cancels, jnp.nan, cov)
        # A prediction that is far off must not be subtracted from itself.
        mean = kept @ prior.mean + offset + full_gain @ y
        return Gaussian(jnp.where(abs(prior.mean) > 1e3 * abs(mean), mean, usual.mean), cov)

    mean, cov = guard(shrinks, guarded, usual)
    if move is not None and (coarse := accuracy.is_coarse(innovation)) is not False:
        mean = jnp.where(coarse, jnp.nan, mean)
    return Gaussian(mean, cov), innovation


def update_in_turn(
    prior: Gaussian, law: Sensors, y: Array, observed: Array, move: Affine
) -> tuple[Gaussian, InTurn]:
    """`update`, in time linear in the number of sensors."""

    def one(carry: tuple[Gaussian, Array], sensor: PyTree) -> tuple[tuple[Gaussian, Array], PyTree]:
        (state, kept), (row, value, seen) = carry, sensor
        posterior, own = update(state, row, value, seen, move)
        loading, cross = row.matrix @ kept, row.matrix @ state.cov
        kept = without_rounding(kept - (cross.T * own.pivots.precision) * loading, abs(kept))
        return (posterior, kept), (own.pivots, own.residual, own.magnitude(), loading, cross)

    rows = (Affine(law.matrix, law.offset, diagonal(law.cov)[:, None]), y, observed)
    start = (prior, jnp.eye(len(prior.cov), dtype=prior.cov.dtype))
    (posterior, _), found = lax.scan(one, start, jax.tree.map(lambda x: x[:, None], rows))
    found = jax.tree.map(lambda x: x[:, 0], found)
    posterior = posterior._replace(cov=symmetric(posterior.cov))
    return posterior, InTurn(law, predict(prior, law), observed, *found)


def _joseph(cov: Array, innovation: Innovation, gain: Array) -> tuple[Affine, Array, Array]:
    """`I - K H` and `-K d`, with the covariance `(I - K H) P (I - K H)' + K R K'`.

    Also gives K, and whether the rounding of P swamps one of the new variances.
    """
    law, found, before = innovation.law, innovation.pivots, abs(diagonal(cov))
    gain, identity = gain @ found.decorrelate, jnp.eye(len(cov), dtype=cov.dtype)
    kept = without_rounding(identity - gain @ law.matrix, abs(gain) @ abs(law.matrix))
    noise = gain @ law.cov @ gain.T
    stable = symmetric(kept @ cov @ kept.T + noise)
    # A state that is read without noise is known exactly; rounding must not say otherwise.
    tiny, noises, after = tolerance(cov), diagonal(law.cov), diagonal(stable)
    stray = tiny**2 * before * (noises * found.precision).max() + tiny * (gain**2 @ noises)
    known = (after < 0) | ((after <= tiny * before) & (diagonal(noise) <= stray))
    swamped = (accuracy.least_share(cov) * (kept**2 @ before) > after).any()
    stable -= lax.stop_gradient(jnp.where(known[:, None] | known, stable, 0))
    return Affine(kept, -gain @ law.offset, stable), gain, swamped


def log_density(innovation: Residuals) -> Float[Array, ""]:
    """The log-density of the observed entries, for a vector mean.

    An entry that the others determine adds nothing if it agrees with them, and -inf if it does not.
    """
    found, residual = innovation.pivots, innovation.residual
    used = found.used
    constant = (used * LOG_2PI + jnp.log(jnp.where(used, found.variance, 1))).sum()
    density = -0.5 * (constant + (residual**2 * found.precision).sum())

    def with_skipped() -> Array:
        wrong = innovation.skipped & contradicts(residual, found.floor, innovation.magnitude())
        return jnp.where(
            innovation.is_accurate(), jnp.where(wrong.any(), -jnp.inf, density), jnp.nan
        )

    return guard((innovation.observed > used).any(), with_skipped, density)


def contradicts(residual: Array, floor: Array, magnitude: Array) -> Array:
    """Whether a residual that should be zero is more than rounding."""
    return ~(residual**2 <= 100 * floor + tolerance(residual) * magnitude**2)


def regress(cov: Float[Array, "m m"], cross: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """The matrix that predicts x from y, given Cov(y), singular or not, and Cov(y, x)."""
    return pivots(cov, unroll=False).solve(cross).T


def collapse(weights: Float[Array, " K"], parts: Gaussian) -> Gaussian:
    """The mean and covariance of a mixture, whose components lie along the first axis."""
    return mixed(parts, weights)


@functools.singledispatch
def mixed(parts: Gaussian, weights: Float[Array, " K"]) -> Gaussian:
    mean = weights @ parts.mean
    spread = parts.mean - mean
    second = parts.cov + spread[:, :, None] * spread[:, None, :]
    return Gaussian(mean, jnp.tensordot(weights, second, 1))


def residual_cov(cov: Float[Array, "n n"], explained: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`cov - explained`, with exact zeros for the variables that are explained in full."""
    rest = symmetric(cov - explained)
    known = abs(diagonal(rest)) <= tolerance(cov) * diagonal(cov)
    return rest - lax.stop_gradient(jnp.where(known[:, None] | known, rest, 0))


@functools.singledispatch
def invert(now: Gaussian, move: Affine) -> Affine:
    """The law of `x` given `A x + b + noise`: the Rauch-Tung-Striebel kernel.

    It keeps every pivot above a few roundings, since after a wide prior the smallest hold all that
    the data have said. One that is only rounding does little harm: its gain acts where nothing varies.
    """
    move = move._replace(matrix=dense(move.matrix))
    later, cross = predict(now, move), move.matrix @ now.cov
    share = 8 * float(jnp.finfo(cross.dtype).eps) / tolerance(cross)
    found = pivots(later.cov, scale=share * abs(diagonal(later.cov)), unroll=False)
    innovation = Innovation.of(now.mean, move, later.mean, jnp.ones(len(cross), bool), later, found)
    (kept, offset, cov), gain, _ = _joseph(now.cov, innovation, innovation.weigh(cross)[1])
    return Affine(gain, kept @ now.mean + offset, cov)


def regression_on(cov: Float[Array, "n n"], known: Bool[Array, " n"]) -> tuple[Array, Array]:
    """The slopes of all entries on the known ones, and the covariance that they leave."""
    if len(cov) == 1:  # its variance may be infinite
        return known[None].astype(cov.dtype), jnp.where(known, 0, cov)
    found = pivots(jnp.where(known & known[:, None], cov, 0), known)
    slopes = found.solve(jnp.where(known[:, None], cov, 0)).T
    return slopes, cov - slopes @ cov
