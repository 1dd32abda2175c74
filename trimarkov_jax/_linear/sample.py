"""The data from which a fit takes the values that a model leaves out. All of it is on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._contracts.estimates import present


class Sample(NamedTuple):
    """`lags` are the differences that take away what drifts. `time_step` is a typical one.

    With `has_mean`, the model can explain the mean of those differences without its inputs.
    """

    y: Float[np.ndarray, "*batch T ny"]
    inputs: Float[np.ndarray, "*batch T nu"] | None = None
    lags: tuple[int, ...] = ()
    time_step: Float[np.ndarray, "*batch"] | float = 1.0
    has_mean: bool = True

    def differenced(self, x: Float[np.ndarray, "*batch T n"]) -> Float[np.ndarray, "*batch _ n"]:
        """By as many of the lags as leave a few values."""
        for lag in self.lags:
            shorter = x[..., lag:, :] - x[..., :-lag, :]
            x = shorter if (~np.isnan(shorter)).sum(axis=-2).max() > 2 else x
        return x

    @property
    def variance(self) -> Float[np.ndarray, "*batch ny"]:
        """Of the differences. A constant series gets 1, so that its fit can start and say so."""
        own = mean_of(centred(self.differenced(self.y)) ** 2)
        if (own > 0).all():
            return own
        whole = mean_of(centred(self.y) ** 2)
        return np.where(own > 0, own, np.where(whole > 0, whole, 1))

    def regression(self, columns: Sequence[int]) -> "Slopes":
        """Least squares of scalar y on these inputs, after the differences."""
        y, inputs = np.broadcast_arrays(self.y, present(self.inputs)[..., columns])
        both = np.concatenate([y[..., :1], inputs], -1)
        both = self.differenced(np.where(np.isnan(y[..., :1]), np.nan, both))
        count = np.maximum((~np.isnan(both[..., :1])).sum(axis=-2, keepdims=True), 1)
        both = np.nan_to_num(centred(both) if self.has_mean else both) / np.sqrt(count)
        spread, largest = np.linalg.norm(both[..., 1:], axis=-2), abs(inputs).max(axis=-2)
        varies = spread > 1e-13 * largest
        size = np.where(varies, spread, np.where(largest > 0, largest, 1))
        design = both[..., 1:] * (varies / size)[..., None, :]
        left, values, right = np.linalg.svd(design, full_matrices=design.shape[-2] < len(columns))
        inverse = np.where(values > 1e-11, 1 / np.maximum(values, 1e-11), 0)
        right = right[..., : values.shape[-1], :]
        slopes = right.mT @ (inverse[..., None] * (left.mT @ both[..., :1]))
        # Directions that the data leave open keep their length.
        stretch = np.where(inverse > 0, inverse - 1, 0)[..., None]
        whitening = np.eye(len(columns)) + right.mT @ (stretch * right)
        return Slopes(slopes[..., 0] / size, size, whitening)


class Slopes(NamedTuple):
    """Inputs over their `size`, times `whitening`, are uncorrelated and of unit size."""

    values: Float[np.ndarray, "*batch n"]
    size: Float[np.ndarray, "*batch n"]
    whitening: Float[np.ndarray, "*batch n n"]


def mean_of(x: Float[np.ndarray, "*batch T n"]) -> Float[np.ndarray, "*batch n"]:
    """Over the steps that have a value; zero if none has."""
    seen = ~np.isnan(x)
    return np.where(seen, x, 0).sum(axis=-2) / np.maximum(seen.sum(axis=-2), 1)


def centred(x: Float[np.ndarray, "*batch T n"]) -> Float[np.ndarray, "*batch T n"]:
    return x - mean_of(x)[..., None, :]


def autocorrelations(
    x: Float[np.ndarray, "*batch T"], lags: int
) -> Float[np.ndarray, "*batch lags+1"]:
    """From lag 0. A gap counts as the mean, and a constant series as white noise."""
    values = np.nan_to_num(centred(x[..., None])[..., 0])
    size = 1 << int(x.shape[-1] + lags).bit_length()
    sums = np.fft.irfft(abs(np.fft.rfft(values, size)) ** 2)[..., : lags + 1]
    total = sums[..., :1]
    return np.where(total > 0, sums / np.where(total > 0, total, 1), np.arange(lags + 1) == 0)


def peak_periods(sample: Sample, count: int) -> Float[np.ndarray, "*batch count"]:
    """Those at which the periodogram stands highest above its slope, which noise and drift give it."""
    values = np.nan_to_num(centred(sample.differenced(sample.y))[..., 0])
    size = max(4 * values.shape[-1], 32)
    frequencies = np.fft.rfftfreq(size)[4:-1]
    power = abs(np.fft.rfft(values, size)[..., 4:-1]) ** 2
    logs = np.log(np.maximum(power, 1e-6 * power.max(axis=-1, keepdims=True) + 1e-300))
    design = np.c_[np.ones(len(frequencies)), np.sin(np.pi * frequencies) ** 2]
    floor = np.maximum(power @ np.linalg.pinv(design).T, 0.05 * power.mean(-1, keepdims=True))
    scores = logs - np.log(floor @ design.T + 1e-300)
    return 1 / frequencies[highest_peaks(scores, count)]


def highest_peaks(scores: Float[np.ndarray, "*batch n"], count: int) -> np.ndarray:
    """The places of the local maxima, from the highest down; then of any other values."""
    padded = np.pad(scores, [(0, 0)] * (scores.ndim - 1) + [(1, 1)], constant_values=-np.inf)
    is_peak = (scores >= padded[..., :-2]) & (scores > padded[..., 2:])
    return np.argsort(np.where(is_peak, -scores, np.inf), axis=-1, kind="stable")[..., :count]
