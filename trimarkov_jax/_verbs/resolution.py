"""Whether float32 can hold the differences in the data that the model relies on."""

import functools
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contracts.model import Model
from .._discrete.emissions import CategoricalEmission, PoissonEmission
from .._discrete.families import BinomialEmission, DiagonalGaussianEmission
from .._discrete.long_memory import LongMemoryEmission
from .._discrete.pairwise import SymbolChain
from .._linear.classical import LinearGaussian
from .._linear.pairwise import JointModel
from .._numerics.accuracy import OF_A_DEVIATION
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.memo import remembered
from .._pytrees.parameters import leaves, parts
from .._pytrees.residence import is_on_accelerator, reduced
from .._runtime.batching import batch_shape
from .._runtime.compiled import Compiled

_EPSILON = float(np.finfo(np.float32).eps)
_SAMPLE = 4096
_UNKNOWN = np.array([np.inf])


class Noise(NamedTuple):
    """Standard deviations for each entry of y, of shape (*batch, ny).

    `finest` must be resolved. `measured` is that of the observation noise, and `moved` that of the
    signal's change over two steps. `state` is the largest hidden mean, in its own deviations.
    """

    finest: np.ndarray
    measured: np.ndarray
    moved: np.ndarray
    state: np.ndarray

    @staticmethod
    def of(
        measured: np.ndarray, moved: np.ndarray = _UNKNOWN, state: np.ndarray | None = None
    ) -> "Noise":
        """From variances."""
        xp = checks.array_module((measured, moved))
        total = measured + xp.nan_to_num(moved, posinf=0)
        # Observation noise that is small beside the signal's own change need not be resolved in full.
        finest = xp.where(measured > 0, xp.maximum(measured, 0.01 * total), total)
        state = np.zeros(1) if state is None else state
        return Noise(abs(finest) ** 0.5, abs(measured) ** 0.5, abs(moved) ** 0.5, state)

    def finer(self, other: "Noise") -> "Noise":
        xp = checks.array_module((self, other))
        finest, measured, moved = map(xp.minimum, self[:3], other[:3])
        return Noise(finest, measured, moved, xp.maximum(self.state, other.state))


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
        found = [noise for _, part in parts(model) if (noise := _own_noise(part)) is not None]
    return functools.reduce(Noise.finer, found) if found else None


def first_values(part: object) -> dict[str, np.ndarray]:
    """A module's own parameters at the first step; in float64 on the host, if they are concrete."""
    xp = checks.array_module(part)
    return {
        leaf.name: xp.asarray(leaf.value)[
            (slice(None),) * leaf.time_axis + (0,) * len(leaf.grid)
        ].astype(float)
        for leaf in leaves(part)
        if leaf.axes is not None and "." not in leaf.name
    }


def _own_noise(part: object) -> Noise | None:
    """That of the first step."""
    own = first_values(part)
    if isinstance(part, CategoricalEmission | SymbolChain | BinomialEmission):
        return Noise.of(np.zeros(1))
    if isinstance(part, PoissonEmission):
        return Noise.of(own["rate"].max(axis=-2) + 1)
    if isinstance(part, LongMemoryEmission):
        return Noise.of(own["variance"].min(axis=-1, keepdims=True))
    if isinstance(part, DiagonalGaussianEmission):
        return Noise.of(own["variance"].min(axis=-2))
    if "cov" in own:
        return Noise.of(variances(own["cov"]).min(axis=-2))
    if isinstance(part, JointModel):
        return Noise.of(
            variances(own["transition_cov"])[..., part._hidden_dim :], state=_state(own)
        )
    if isinstance(part, LinearGaussian):
        f, q, h = own["transition"], own["transition_cov"], own["observation"]
        moved = ((h @ (q + f @ q @ f.swapaxes(-1, -2))) * h).sum(axis=-1)
        return Noise.of(variances(own["observation_cov"]), moved, _state(own))
    return (
        Noise.of(variances(own["observation_cov"]), state=_state(own))
        if "observation_cov" in own
        else None
    )


def _state(own: dict[str, np.ndarray]) -> np.ndarray | None:
    mean = own.get("initial_mean", own.get("mean"))
    if mean is None:
        return None
    covs = (
        own[name] for name in ("initial_cov", "transition_cov", "innovation_cov") if name in own
    )
    xp = checks.array_module(own)
    variance = xp.asarray(sum(variances(x) for x in covs if x.shape[-1] == mean.shape[-1]))
    return xp.where(variance > 0, abs(mean) / variance**0.5, 0).max(axis=-1, keepdims=True)


def variances(matrix: np.ndarray) -> np.ndarray:
    return matrix.diagonal(0, -2, -1)


def _roughness(xp: ModuleType, y: AnyArray) -> AnyArray:
    """The noise that the second differences of its first steps suggest, for each series and entry.

    Steps at which the data stand still, as counts often do, are left out.
    """
    y = y[..., :_SAMPLE, :].astype(float)
    changes = abs(y[..., 2:, :] - 2 * y[..., 1:-1, :] + y[..., :-2, :])
    return xp.nansum(changes, -2) / xp.maximum((changes > 0).sum(-2), 1) / 2
