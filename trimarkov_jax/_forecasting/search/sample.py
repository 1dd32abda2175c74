"""A block of series on the host, and the descriptive statistics that the searches start from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._linear.sample import autocorrelations

Rows = Float[np.ndarray, "series T"]


class Sample(NamedTuple):
    """Each row starts at its first observation, and is divided by `scale`, its mean absolute value."""

    y: Rows
    scale: Float[np.ndarray, " series"]
    inputs: Float[np.ndarray, "series T nu"]
    period: int
    is_log: Bool[np.ndarray, " series"]

    @staticmethod
    def of(y: Rows, inputs: Float[np.ndarray, "series T nu"], period: int) -> "Sample":
        steps = np.isnan(y).argmin(axis=1)[:, None] + np.arange(y.shape[1])
        rows, index = np.arange(len(y))[:, None], np.minimum(steps, y.shape[1] - 1)
        y = np.where(steps == index, y[rows, index], np.nan)
        scale, end = mean(abs(y)), max(ends(y).max(), 1)
        scale = np.where(scale > 0, scale, 1)
        own = inputs[rows, index][:, :end]
        return Sample(y[:, :end] / scale[:, None], scale, own, period, np.zeros(len(y), bool))

    def take(self, rows: np.ndarray) -> "Sample":
        return Sample(
            self.y[rows], self.scale[rows], self.inputs[rows], self.period, self.is_log[rows]
        )

    @property
    def counts(self) -> Int[np.ndarray, " series"]:
        return (~np.isnan(self.y)).sum(axis=1)

    @property
    def has_gaps(self) -> Bool[np.ndarray, " series"]:
        return self.counts < ends(self.y)

    @property
    def is_positive(self) -> Bool[np.ndarray, " series"]:
        """Whether ratios of its values mean something."""
        return ~(self.y <= 0).any(axis=1) & ~self.is_log

    @property
    def may_be_seasonal(self) -> Bool[np.ndarray, " series"]:
        """Whether it has two seasons of values."""
        return (self.counts >= 2 * self.period) & (self.period > 1)


def mean(x: np.ndarray, axis: int = 1) -> np.ndarray:
    """Of the values that are there, or else zero."""
    seen = ~np.isnan(x)
    return np.sum(x, axis, where=seen) / np.maximum(seen.sum(axis), 1)


def variance(x: Rows) -> np.ndarray:
    return mean((x - mean(x)[:, None]) ** 2)


def ends(y: Rows) -> Int[np.ndarray, " series"]:
    return (~np.isnan(y) * np.arange(1, y.shape[1] + 1)).max(axis=1)


def interpolated(y: Rows) -> Rows:
    """With a straight line across each inner gap."""
    seen, steps = ~np.isnan(y), np.arange(y.shape[1])
    before = np.maximum.accumulate(np.where(seen, steps, 0), axis=1)
    after = np.minimum.accumulate(np.where(seen, steps, steps[-1])[:, ::-1], axis=1)[:, ::-1]
    low, high = (np.take_along_axis(y, x, 1) for x in (before, after))
    return low + (high - low) * (steps - before) / np.maximum(after - before, 1)


def by_cycle(y: Rows, period: int) -> Float[np.ndarray, "series cycles period"]:
    padded = np.pad(y, ((0, 0), (0, -y.shape[1] % period)), constant_values=np.nan)
    return padded.reshape(len(y), -1, period)


def repeated(indices: Float[np.ndarray, "series period"], steps: int) -> Rows:
    return indices[:, np.arange(steps) % indices.shape[1]]


def moving_average(y: Rows, period: int) -> Rows:
    """Centred, over one season. It is NaN within half a season of the ends."""
    half, whole = period // 2, interpolated(y)
    sums = np.pad(np.cumsum(whole, axis=1), ((0, 0), (1, 0)))
    means = (sums[:, period:] - sums[:, :-period]) / period
    means = means if period % 2 else (means[:, 1:] + means[:, :-1]) / 2
    return np.pad(means, ((0, 0), (half, y.shape[1])), constant_values=np.nan)[:, : y.shape[1]]


def seasonal_indices(y: Rows, period: int, scales: bool) -> Float[np.ndarray, "series period"]:
    """By classical decomposition. They sum to zero, or if the season `scales`, average one."""
    trend = moving_average(y, period)
    with np.errstate(all="ignore"):
        indices = mean(by_cycle(y / trend - 1 if scales else y - trend, period)) + scales
        centre = indices.mean(axis=1, keepdims=True)
        return indices / centre if scales else indices - centre


def filled(y: Rows, period: int) -> Rows:
    """With each inner gap on a straight line, plus its season."""
    season = repeated(seasonal_indices(y, period, False), y.shape[1])
    return np.where(np.isnan(y), interpolated(y - season) + season, y)


def correlates_by_season(y: Rows, period: int) -> Bool[np.ndarray, " series"]:
    """Whether the autocorrelation one season apart is significant at 10%, by Bartlett's formula."""
    own = autocorrelations(y, period)
    count = np.maximum((~np.isnan(y)).sum(axis=1), 1)
    noise = (1 + 2 * (own[:, 1:period] ** 2).sum(axis=1)) / count
    return own[:, period] ** 2 > 1.645**2 * noise


def seasonal_strength(y: Rows, period: int) -> Float[np.ndarray, " series"]:
    """The share of the detrended variance that a season explains. Each phase is smoothed over 11 cycles."""
    cycles = by_cycle(y - moving_average(y, period), period)
    count, seen = cycles.shape[1], ~np.isnan(cycles)
    both = np.pad(np.stack([np.where(seen, cycles, 0), seen]), ((0, 0), (0, 0), (5, 5), (0, 0)))
    total, weight = sum(
        (1 - abs((k - 5) / 6) ** 3) ** 3 * both[:, :, k : k + count] for k in range(11)
    )  # pyright: ignore[reportGeneralTypeIssues]
    rest, whole = (
        variance(x.reshape(len(y), -1)) for x in (cycles - total / np.maximum(weight, 1e-9), cycles)
    )
    return np.where(whole > 1e-18, 1 - rest / np.maximum(whole, 1e-18), 0)


def kpss(y: Rows) -> Float[np.ndarray, " series"]:
    """The statistic of level stationarity, with Bartlett's weights over 3 √n / 13 lags."""
    count = np.maximum((~np.isnan(y)).sum(axis=1), 1)
    x, lags = np.nan_to_num(y - mean(y)[:, None]), (3 * count**0.5 / 13).astype(int)
    spread = (x**2).sum(axis=1)
    for k in range(1, lags.max() + 1):
        spread += 2 * np.maximum(1 - k / (lags + 1), 0) * (x[:, k:] * x[:, :-k]).sum(axis=1)
    sums = (np.cumsum(x, axis=1) ** 2).sum(axis=1)
    return np.where(spread > 1e-18 * count, sums / (count * np.maximum(spread, 1e-18)), 0)
