"""A warning where float32 cannot hold the differences in the data that the model relies on."""

from typing import NamedTuple

import numpy as np

from .._contracts.method import Method
from .._contracts.model import Model
from .._discrete.emissions import CategoricalEmission, PoissonEmission
from .._discrete.pairwise import SymbolChain
from .._io.warn import warn
from .._linear.classical import LinearGaussian
from .._linear.pairwise import JointModel
from .._nonlinear.sigma_points import Unscented
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.memo import remembered
from .._pytrees.parameters import leaves, parts

_EPSILON = float(np.finfo(np.float32).eps)
_SAMPLE = 4096


class Noise(NamedTuple):
    """For each entry of y, the largest rounding that is harmless, and the two deviations behind it.

    `measured` is that of the observation noise, and `moved` that of the signal's own change.
    """

    bearable: np.ndarray
    measured: np.ndarray
    moved: np.ndarray


def check_resolution(model: Model, y: AnyArray, method: Method | None = None) -> None:
    """Of concrete values. A batch is judged series by series, each with its own model."""
    if checks.float_type(y.dtype, *_types(model)) != np.float32:
        return
    if not checks.is_concrete((model, y)):
        return
    y, noise = np.asarray(y), _noise(model)
    steps = y.shape[-2]
    gain = max(method.alpha**-2, 1) if isinstance(method, Unscented) and method.alpha else 1
    if noise is None:
        limit = 0.1 * _roughness(y)
    else:
        # A filter that averages many steps stalls once its corrections round to nothing.
        limit = np.minimum(noise.bearable, 10 * np.maximum(noise.moved, noise.measured / steps))
    limit = np.where(limit > 0, limit, np.inf) / (_EPSILON * gain)
    if not max(np.fmax.reduce(y, None), -np.fmin.reduce(y, None)) > limit.min():
        return
    largest = np.fmax.reduce(abs(y), tuple(range(-len(model._varying.grid) - 1, -1)))
    try:
        largest, limit = np.broadcast_arrays(largest, limit)
    except ValueError:  # the verb reports such shapes
        return
    if (bad := largest > limit).any():
        cause = ", and alpha multiplies that rounding" * (gain > 1)
        warn(
            f"y reaches {largest[bad][0]:.3g}, where float32 resolves only steps of about "
            f"{_EPSILON * largest[bad][0]:.1g}{cause}. That is too coarse beside the noise, so the "
            "errors can be far larger than the covariances say. Subtract a constant from y, or set "
            "jax_enable_x64 and use float64"
        )


@remembered
def _types(model: Model) -> set[np.dtype]:
    return {leaf.value.dtype for leaf in leaves(model) if hasattr(leaf.value, "dtype")}


@remembered
def _noise(model: Model) -> Noise | None:
    """The finest over the regimes, or None if the model does not state it."""
    found = [x for _, part in parts(model) if (x := _variances(part)) is not None]
    if not found:
        return None
    noises = []
    for measured, moved in found:
        total = measured + np.nan_to_num(moved, posinf=0)
        # Observation noise that is nothing beside the signal's own change need not be resolved.
        finest = np.where(measured > 0, np.maximum(measured, 1e-4 * total), total)
        noises.append(np.sqrt(abs(np.stack(np.broadcast_arrays(0.01 * finest, measured, moved)))))
    return Noise(*(np.min(np.broadcast_arrays(*x), axis=0) for x in zip(*noises, strict=True)))


def _variances(part: object) -> tuple[np.ndarray, np.ndarray] | None:
    """Of a part's observation noise, and of what two moves add to its signal: (*batch, ny) each."""
    own = {leaf.name: leaf for leaf in leaves(part) if leaf.axes is not None}

    def first(name: str) -> np.ndarray:
        values = np.asarray(own[name].value, float)
        return values[(slice(None),) * own[name].time_axis + (0,) * len(own[name].grid)]

    def diagonal(matrix: np.ndarray) -> np.ndarray:
        return np.diagonal(matrix, axis1=-2, axis2=-1)

    unknown = np.array([np.inf])
    if isinstance(part, LinearGaussian | JointModel):
        f, q = first("transition"), first("transition_cov")
        moved = q + f @ q @ f.swapaxes(-1, -2)
        if isinstance(part, JointModel):
            return diagonal(q)[..., part._hidden_dim :], unknown
        h = first("observation")
        return diagonal(first("observation_cov")), ((h @ moved) * h).sum(axis=-1)
    if isinstance(part, CategoricalEmission | SymbolChain):
        return np.zeros(1), unknown
    if isinstance(part, PoissonEmission):
        return first("rate").max(axis=-2) + 1, unknown
    if "observation_cov" in own:
        return diagonal(first("observation_cov")), unknown
    if "cov" in own and own["cov"].axes == ("K", "ny", "ny"):
        return diagonal(first("cov")).min(axis=-2), unknown
    return None


def _roughness(y: np.ndarray) -> np.ndarray:
    """The noise that the second differences of some of the data suggest, for each entry."""
    series = y.reshape(-1, *y.shape[-2:])[: max(_SAMPLE // y.shape[-2], 1), :_SAMPLE]
    changes = abs(np.diff(series.astype(float), 2, axis=1))
    typical = np.nansum(changes, (0, 1)) / np.maximum((~np.isnan(changes)).sum((0, 1)), 1) / 2
    # Less than float64 itself rounds to is no noise: the data lie on a line.
    return np.where(typical > 1e-13 * np.fmax.reduce(abs(series), (0, 1)), typical, 0)
