"""Tests of whether rounding has spoilt a Kalman update. One that fails gives NaN, and so no `ok`."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .algebra import Pivots, diagonal, tolerance
from .sparse import dense

if TYPE_CHECKING:
    from .gaussian import Affine, Innovation, Residuals

_OF_A_VARIANCE = 3e-4
"""The share that may be rounding. Gaps and a smoother can make the error ten times that."""

OF_A_DEVIATION = 0.01
"""The largest harmless rounding of a mean, as a share of a standard deviation."""

_CANCELLATION = 1e3
"""A sum cancels if it is so many times smaller than its terms."""

_LONGEST_SERIES = 3e6


def least_share(x: Array) -> float:
    """A variance that is the difference of larger terms must be at least this share of them."""
    return float(jnp.finfo(x.dtype).eps) / _OF_A_VARIANCE


def dwarfs_noise(innovation: "Residuals", move: "Affine", share: float) -> Bool[Array, ""]:
    """Whether the noise of the next two steps is under this share of the prediction's variance.

    A state's own growth is left out, since it would widen that noise as much as the prediction.
    """
    matrix, found = innovation.law.matrix, innovation.pivots
    others = jnp.where(np.eye(len(move.cov), dtype=bool), 0, dense(move.matrix))
    shocks = move.cov + others @ move.cov @ others.T
    noise = diagonal(innovation.law.cov) + ((matrix @ shocks) * matrix).sum(axis=1)
    return (found.used & (noise > 0) & (share * found.variance > noise)).any()


def is_lost(found: Pivots) -> Bool[Array, ""]:
    """Whether the variance of a prediction is a difference of terms that are too large for it."""
    least = found.floor * (least_share(found.floor) / tolerance(found.floor))
    return (found.used & (least > found.variance)).any()


def stalls(
    law: "Affine", cov: Float[Array, "n n"], observed: Array | bool = True
) -> Bool[Array, ""]:
    """Whether what an observation takes off the signal's variance is under the rounding of `cov`.

    So it is where states are known far better together than each alone. The variance then stops falling.
    """
    matrix = dense(law.matrix)
    terms, signal = matrix**2 @ diagonal(cov), ((matrix @ cov) * matrix).sum(axis=1)
    total, grain = signal + diagonal(law.cov), 100 * float(jnp.finfo(cov.dtype).eps) * terms
    is_under = (terms > _CANCELLATION * signal) & (signal > grain) & (signal**2 < grain * total)
    return (observed & is_under & (grain * _LONGEST_SERIES**2 > 100 * total)).any()


def is_coarse(innovation: "Innovation") -> Bool[Array, ""] | bool:
    """Whether float32 holds the terms of a residual in steps that are large beside its deviation."""
    if innovation.residual.dtype != jnp.float32:
        return False
    terms = innovation.magnitude().reshape(len(innovation.observed), -1)[:, 0]
    rounding = float(jnp.finfo(jnp.float32).eps) / OF_A_DEVIATION * terms
    return (rounding**2 * innovation.pivots.precision > 1).any()


def spoils_roots(
    innovation: "Innovation", noise_root: Float[Array, "m m"], move: "Affine"
) -> Bool[Array, ""]:
    """For an update of square roots. Taking the root of noises that are nearly the same loses digits."""
    own = diagonal(noise_root) ** 2
    alike = (own > 0) & (own < least_share(own) * diagonal(innovation.law.cov))
    too_wide = dwarfs_noise(innovation, move, float(jnp.finfo(own.dtype).eps) ** (7 / 4))
    return too_wide | (alike & innovation.observed).any() | is_coarse(innovation)
