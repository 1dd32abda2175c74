"""Whether float32 can hold the differences in the data that the model relies on."""

import functools
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contracts.model import Model, Parameterised
from .._contracts.noise import Noise
from .._numerics.accuracy import OF_A_DEVIATION
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.memo import remembered
from .._pytrees.parameters import parts
from .._pytrees.residence import is_on_accelerator, reduced
from .._runtime.batching import batch_shape
from .._runtime.compiled import Compiled

_EPSILON = float(np.finfo(np.float32).eps)
_SAMPLE = 4096


def is_resolved(model: Model, y: AnyArray, share: float = OF_A_DEVIATION) -> AnyArray | np.bool_:
    """For each series, with its own model; or one flag for all. It is traced if either is.

    `share` is the largest harmless rounding, in standard deviations of the noise.
    """
    if model._has_link:
        return np.True_
    if model.observation_dim not in (None, y.shape[-1]):  # scans, whose returns count as steps here
        y = y.reshape(*y.shape[:-2], -1, model.observation_dim)
    if not checks.is_concrete((model, y)):
        return _traced(model, y, share)
    with np.errstate(all="ignore"):
        y = y if is_on_accelerator(y) else np.asarray(y, None if y.dtype.kind == "f" else float)
        return _is_resolved(model, y, share, np)


@Compiled
def _traced(model: Model, y: AnyArray, share: float) -> AnyArray | np.bool_:
    model, y = jax.tree.map(
        lambda x: lax.stop_gradient(x) if isinstance(x, Array) else x, (model, y)
    )
    return _is_resolved(model, y.astype(jnp.float32), share, jnp)


def _is_resolved(model: Model, y: AnyArray, share: float, xp: ModuleType) -> AnyArray | np.bool_:
    if (noise := _noise(model)) is None:
        limit, near = share * reduced(_roughness, y), np.True_
    else:
        # A filter that averages many steps stalls once its corrections round to nothing.
        stalls = 10 * xp.maximum(noise.moved, noise.measured / y.shape[-2])
        limit = xp.minimum(share * noise.finest, stalls)
        near = ~(noise.state * _EPSILON > share).any(axis=-1)
    limit = xp.where(limit > 0, limit, np.inf) / _EPSILON
    if xp is np and not reduced(_largest_of_all, y) > limit.min():
        return near
    largest = reduced(_largest, y, len(model._varying.grid))
    batch_shape(model=model, y=model._series(cast(Array, y)))
    return near & ~(largest > limit).any(axis=-1)


def _largest_of_all(xp: ModuleType, y: AnyArray) -> AnyArray:
    if xp is np:  # with no temporary array
        return max(np.fmax.reduce(y, None), -np.fmin.reduce(y, None))
    return xp.nanmax(abs(y))


def _largest(xp: ModuleType, y: AnyArray, rank: int) -> AnyArray:
    """Over the `rank` axes of time or space."""
    return xp.where(y == y, abs(y), 0).max(tuple(range(-rank - 1, -1)))


@remembered
def _noise(model: Model) -> Noise | None:
    """The finest over the regimes, or None if the model does not state it."""
    with np.errstate(all="ignore"):
        found = [x._noise() for _, x in parts(model) if isinstance(x, Parameterised)]
    found = [x for x in found if x is not None]
    return functools.reduce(Noise.finer, found) if found else None


def _roughness(xp: ModuleType, y: AnyArray) -> AnyArray:
    """The noise that the second differences of its first steps suggest, for each series and entry.

    Steps at which the data stand still, as counts often do, are left out.
    """
    y = y[..., :_SAMPLE, :].astype(float)
    changes = abs(y[..., 2:, :] - 2 * y[..., 1:-1, :] + y[..., :-2, :])
    return xp.nansum(changes, -2) / xp.maximum((changes > 0).sum(-2), 1) / 2
