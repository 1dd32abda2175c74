"""A warning where float32 cannot hold the differences in the data that the model relies on."""

import functools
from typing import NamedTuple

import numpy as np

from .._contracts.method import Method
from .._contracts.model import Model
from .._discrete.emissions import CategoricalEmission, PoissonEmission
from .._discrete.families import BinomialEmission, DiagonalGaussianEmission
from .._discrete.long_memory import LongMemoryEmission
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
_BEARABLE = 0.01
"""The largest harmless rounding, as a share of the standard deviation of the noise."""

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
        total = measured + np.nan_to_num(moved, posinf=0)
        # Observation noise that is small beside the signal's own change need not be resolved in full.
        finest = np.where(measured > 0, np.maximum(measured, 0.01 * total), total)
        state = np.zeros(1) if state is None else state
        return Noise(abs(finest) ** 0.5, abs(measured) ** 0.5, abs(moved) ** 0.5, state)

    def finer(self, other: "Noise") -> "Noise":
        finest, measured, moved = map(np.minimum, self[:3], other[:3])
        return Noise(finest, measured, moved, np.maximum(self.state, other.state))


def check_resolution(model: Model, y: AnyArray, method: Method | None = None) -> None:
    """Of concrete values. A batch is judged series by series, each with its own model."""
    types = None if model._has_link else types_of(model)
    if (
        types is None
        or checks.float_type(y.dtype, *types) != np.float32
        or not checks.is_concrete(y)
    ):
        return
    y, noise = np.asarray(y, None if y.dtype.kind == "f" else float), _noise(model)
    gain = max(method.alpha**-2, 1) if isinstance(method, Unscented) and method.alpha else 1
    if noise is None:
        limit = _BEARABLE * _roughness(y)
    elif (state := np.fmax.reduce(noise.state, None)) * _EPSILON * gain > _BEARABLE:
        return _warn(f"the model's state is {state:.1g} standard deviations from zero", gain)
    else:
        # A filter that averages many steps stalls once its corrections round to nothing.
        stalls = 10 * np.maximum(noise.moved, noise.measured / y.shape[-2])
        limit = np.minimum(_BEARABLE * noise.finest, stalls)
    limit = np.where(limit > 0, limit, np.inf) / (_EPSILON * gain)
    if not max(np.fmax.reduce(y, None), -np.fmin.reduce(y, None)) > limit.min():
        return
    largest = np.fmax.reduce(abs(y), tuple(range(-len(model._varying.grid) - 1, -1)))
    try:
        largest, limit = np.broadcast_arrays(largest, limit)
    except ValueError:  # the verb reports such shapes
        return
    if (bad := largest > limit).any():
        _warn(f"y reaches {largest[bad][0]:.3g}", gain)


def _warn(size: str, gain: float) -> None:
    warn(
        f"{size}, where float32 resolves only steps that are coarse beside the noise"
        + ", once alpha has multiplied them" * (gain > 1)
        + ". The errors can be far larger than the covariances say. Set jax_enable_x64 and use "
        "float64, or subtract a constant"
    )


@remembered
def types_of(model: Model) -> set[np.dtype] | None:
    """None unless the model is concrete."""
    if not checks.is_concrete(model):
        return None
    return {leaf.value.dtype for leaf in leaves(model) if hasattr(leaf.value, "dtype")}


@remembered
def _noise(model: Model) -> Noise | None:
    """The finest over the regimes, or None if the model does not state it."""
    with np.errstate(all="ignore"):
        found = [noise for _, part in parts(model) if (noise := _own_noise(part)) is not None]
    return functools.reduce(Noise.finer, found) if found else None


def first_values(part: object) -> dict[str, np.ndarray]:
    """A module's own parameters at the first step, in float64."""
    return {
        leaf.name: np.asarray(leaf.value)[
            (slice(None),) * leaf.time_axis + (0,) * len(leaf.grid)
        ].astype(float, copy=False)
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
    variance = np.asarray(sum(variances(x) for x in covs if x.shape[-1] == mean.shape[-1]))
    return np.where(variance > 0, abs(mean) / variance**0.5, 0).max(axis=-1, keepdims=True)


def variances(matrix: np.ndarray) -> np.ndarray:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def _roughness(y: np.ndarray) -> np.ndarray:
    """The noise that the second differences of some of the data suggest, for each entry."""
    series = y.reshape(-1, *y.shape[-2:])[: max(_SAMPLE // y.shape[-2], 1), :_SAMPLE]
    changes = abs(np.diff(series.astype(float), 2, axis=1))
    typical = np.nansum(changes, (0, 1)) / np.maximum((~np.isnan(changes)).sum((0, 1)), 1) / 2
    # Less than float64 itself rounds to is no noise: the data lie on a line.
    return np.where(typical > 1e-13 * np.fmax.reduce(abs(series), (0, 1)), typical, 0)
