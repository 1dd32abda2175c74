"""The statistics and the M-step of a linear model with `cross_cov`.

Its two equations are one regression, of (y[t], x[t+1]) on x[t], with noise (v, w).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._contracts.series import Observation
from .._contracts.statistics import Masks
from .._numerics.algebra import pivots, symmetric
from .._numerics.gaussian import Affine, Gaussian, predict
from .._numerics.regression import Regression, complete_noise
from .._pytrees.parameters import at_time, changed, leaves
from .classical import LinearGaussian
from .equations import free_coefficients, moved, regressors
from .method import PairMoments
from .system import System

_NOISES = ("observation_cov", "cross_cov", "transition_cov")


def check(model: LinearGaussian, masks: Masks) -> None:
    for leaf in leaves(model):
        if leaf.varying and leaf.name in _NOISES:
            raise ValueError(f"with cross_cov, EM needs a constant {leaf.name}; use LBFGS")
    if model.stationary and any(name.startswith(("transition", "cross")) for name in masks):
        raise ValueError(
            "with cross_cov, EM cannot fit the transition of stationary states; use LBFGS"
        )
    free = _free_noise(model, masks)
    varies = np.diagonal(free)
    if (free & ~varies & ~varies[:, None]).any():
        raise ValueError(
            "EM can fit an entry of cross_cov only with one of its two variances; free "
            "transition_cov or observation_cov too, or use LBFGS"
        )


def of_step(system: System, posterior: PairMoments, y: Observation, moves: Array) -> Regression:
    """Without `moves`, at the last step, w is missing just as an entry of v may be."""
    (now, later, lag_cov), (move, measure, _) = posterior, system
    size = len(move.cov)
    identity = jnp.eye(size, dtype=move.cov.dtype)
    states = Gaussian(
        jnp.concatenate([now.mean, jnp.where(moves, later.mean, 0)]),
        jnp.block([[now.cov, lag_cov.T], [lag_cov, later.cov]]),
    )
    slope = jnp.block([[-measure.matrix, 0 * measure.matrix], [-move.matrix, identity]])
    offset = jnp.concatenate([y.value - measure.offset, -move.offset])
    known = jnp.concatenate([y.observed, jnp.full(size, moves)])
    spread, noise = complete_noise(offset, system.noise_cov(), known)
    matrix = jnp.vstack([spread @ slope, jnp.pad(identity, ((0, 0), (0, size)))])
    law = Affine(matrix, jnp.pad(noise.mean, (0, size)), jnp.pad(noise.cov, (0, size)))
    return Regression.of(predict(states, law), regressors(y), known.any().astype(offset.dtype))


def maximise(
    model: LinearGaussian, sums: Regression, masks: Masks
) -> tuple[LinearGaussian, Regression]:
    """The model with both equations fitted, and the sums for its new residuals."""
    noise = at_time(model, 0)._system(None).noise_cov()
    count, width = len(model.observation_cov), len(sums.mean) - len(noise)
    blocks = {"observation": slice(0, count), "transition": slice(count, None)}
    free = np.vstack([free_coefficients(model, masks, block, width) for block in blocks])
    free_noise = _free_noise(model, masks)
    change, noise, sums = sums.solve(noise, free, free_noise if free_noise.all() else None)
    if not free_noise.all():
        side = np.arange(len(noise)) < count
        for own in np.unique(free_noise & (side == side[:, None]), axis=0):
            noise = _refit_block(noise, sums, own, free_noise) if own.any() else noise
    fields = {"cross_cov": noise[count:, :count]}
    for block, part in blocks.items():
        fields |= moved(model, masks, block, change[part]) | {f"{block}_cov": noise[part, part]}
    return changed(model, **{name: x for name, x in fields.items() if name in masks}), sums


def _free_noise(model: LinearGaussian, masks: Masks) -> np.ndarray:
    r, c, q = (masks.get(name, np.zeros(getattr(model, name).shape[-2:], bool)) for name in _NOISES)
    return np.block([[r, c.T], [c, q]])


def _refit_block(noise: Array, sums: Regression, chosen: np.ndarray, free: np.ndarray) -> Array:
    """The best covariances of the `chosen` noises, with those among the others held.

    Given the others e, they are a regression on Cov(e)⁻¹ e, whose coefficients are their covariances
    with e. This is iterative conditional fitting.
    """
    own, others = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    entries = jnp.eye(len(noise), len(sums.mean), dtype=noise.dtype)
    inverse = pivots(noise[np.ix_(others, others)], unroll=False).solve
    cross, scaled = noise[np.ix_(own, others)], inverse(entries[others])
    rows = jnp.vstack([entries[own] - cross @ scaled, scaled])
    regression = sums.mapped(rows)
    rest = noise[np.ix_(own, own)] - cross @ inverse(cross.T)
    change, rest, _ = regression.solve(rest, free[np.ix_(own, others)], free[np.ix_(own, own)])
    cross = cross + change
    noise = noise.at[np.ix_(own, own)].set(symmetric(rest + cross @ inverse(cross.T)))
    return noise.at[np.ix_(own, others)].set(cross).at[np.ix_(others, own)].set(cross.T)
