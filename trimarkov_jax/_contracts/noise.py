"""How fine a model's noise is, which says whether float32 can hold the data that it must explain."""

from typing import NamedTuple

import numpy as np

from .._pytrees import checks
from .._pytrees.parameters import leaves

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


def largest_mean(own: dict[str, np.ndarray]) -> np.ndarray | None:
    """Of the first state, in its own standard deviations."""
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
