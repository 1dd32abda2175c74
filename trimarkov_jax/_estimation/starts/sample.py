"""The data of a search, in standard units. G counts the fits, and T the steps of each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

SEGMENT = 16
"""The steps that one pass takes in turn. All segments of a series advance together."""

_BLOCK = 256
_LEAST_VARIANCE = 1e-10


class Sample(NamedTuple):
    """`values` are a one, the lags and y, all zero at a step that is not `seen`.

    `floor` is added to the variances of y, which are the last entries.
    """

    values: Float[np.ndarray, "G p T"]
    seen: Bool[np.ndarray, "G T"]
    floor: Float[np.ndarray, "G ny"]

    @staticmethod
    def of(y: Float[np.ndarray, "G N T ny"], order: int, most_steps: int) -> "Sample":
        """The N series of each fit are joined end to end."""
        y = np.pad(_completed(y), ((0, 0), (0, 0), (order, 0), (0, 0)), constant_values=np.nan)
        steps, size = y.shape[-2] - order, y.shape[-1]
        lags = [y[..., order - k : order - k + steps, :] for k in (*range(1, order + 1), 0)]
        rows = np.concatenate([np.ones_like(lags[0][..., :1]), *lags], axis=-1)
        rows = rows.reshape(len(y), -1, rows.shape[-1])
        rows = rows[:, ~np.isnan(rows).any(axis=-1).all(axis=0) | (y.shape[1] == 1)]
        if rows.shape[1] > most_steps:
            first = np.linspace(0, rows.shape[1] - _BLOCK, most_steps // _BLOCK).astype(int)
            rows = rows[:, (first[:, None] + np.arange(_BLOCK)).ravel()]
        extra = -rows.shape[1] % SEGMENT if rows.shape[1] else SEGMENT
        rows = np.pad(rows, ((0, 0), (0, extra), (0, 0)), constant_values=np.nan)
        seen = ~np.isnan(rows.sum(axis=-1))
        values = np.ascontiguousarray(np.where(seen[..., None], rows, 0).swapaxes(1, 2))
        plain = Sample(values, seen, np.zeros((len(y), size)))
        return plain._replace(floor=plain._floor())

    @property
    def y(self) -> Float[np.ndarray, "G ny T"]:
        return self.values[:, -self.floor.shape[1] :]

    @property
    def regressors(self) -> Float[np.ndarray, "G q T"]:
        return self.values[:, : -self.floor.shape[1]]

    def take(self, fits: np.ndarray) -> "Sample":
        return Sample(*(part[fits] for part in self))

    def residuals(self) -> Float[np.ndarray, "G ny T"]:
        """Of one regression for all steps."""
        x = self.regressors
        return self.y - self.y @ x.swapaxes(1, 2) @ np.linalg.pinv(x @ x.swapaxes(1, 2), 1e-12) @ x

    def _floor(self) -> Float[np.ndarray, "G ny"]:
        """Such that a regime gains little by holding one value that is often repeated."""
        ordered = np.sort(np.where(self.seen[:, None], self.y, np.nan), axis=-1)
        gaps, count = np.diff(ordered, axis=-1), np.maximum(self.seen.sum(axis=-1), 1)[:, None]
        # For rounded data, a density as high as this is a probability of one.
        step = np.where(gaps > 1e-14 * abs(ordered[..., 1:]), gaps, np.inf).min(axis=-1)
        rounding = np.where(np.isfinite(step), np.minimum(step, 1), 1) ** 2 / (2 * np.pi)
        # One value may stand out among exact ones, as a return of zero does on a holiday.
        index = np.arange(gaps.shape[-1])
        run = index - np.maximum.accumulate(np.where(gaps == 0, -1, index), axis=-1)
        ends = np.sort(run * (np.diff(run, append=0, axis=-1) < 0), axis=-1)
        stands_out = ends[..., -1] > np.maximum(5 * ends[..., -2], 2)
        spread = (self.residuals() ** 2).sum(axis=-1) / count
        return np.maximum(rounding, stands_out * spread / 400) + _LEAST_VARIANCE


def _completed(y: np.ndarray) -> np.ndarray:
    """Where many steps lack some entries, each such entry is the last one seen."""
    missing = np.isnan(y)
    some, whole = ~missing.all(axis=-1, keepdims=True), ~missing.any(axis=-1, keepdims=True)
    few = whole.sum((1, 2), keepdims=True) < 0.7 * some.sum((1, 2), keepdims=True)
    if not few.any():
        return y
    last = np.maximum.accumulate(np.where(missing, 0, np.arange(y.shape[2])[:, None]), axis=2)
    return np.where(few & some, np.nan_to_num(np.take_along_axis(y, last, axis=2)), y)


def locally(x: Float[np.ndarray, "*rest T"], weights: np.ndarray, reach: int) -> np.ndarray:
    """The weighted mean over the steps within reach."""

    def total(x: np.ndarray) -> np.ndarray:
        sums = np.pad(x, [(0, 0)] * (x.ndim - 1) + [(reach + 1, reach)]).cumsum(axis=-1)
        return sums[..., 2 * reach + 1 :] - sums[..., : -2 * reach - 1]

    return total(x * weights) / np.maximum(total(1.0 * weights), 1e-6)
