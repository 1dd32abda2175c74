"""Models for the series that give a search nothing to choose by. All are simple exponential smoothing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._pytrees.parameters import unchecked
from ..arima import SeasonalARIMA
from ..ets import ETS
from ..model import CONSTANT, EMPTY, SEARCHED, SHORT, SPARSE, Forecaster
from ..theta import Theta
from .orders import places_of
from .sample import Sample, interpolated, mean, variance
from .scoring import LEAST_VARIANCE

_LEAST_VALUES, _SLOW = 6, 0.1


def reasons(sample: Sample) -> Int[np.ndarray, " series"]:
    """Why each series needs one, or `SEARCHED`. Inputs may explain the few values among zeros."""
    y, counts = sample.y, sample.counts
    is_constant = (counts > 1) & ~(abs(y - y[:, :1]) > 0).any(axis=1)
    is_sparse = (2 * (y == 0).sum(axis=1) > counts) & ~sample.is_log & (not sample.inputs.size)
    tests = [counts == 0, is_constant, is_sparse, counts < _LEAST_VALUES]
    return np.select(tests, [EMPTY, CONSTANT, SPARSE, SHORT], SEARCHED)


class _Smoothing(NamedTuple):
    alpha: Float[np.ndarray, " series"]
    level: Float[np.ndarray, " series"]
    variance: Float[np.ndarray, " series"]

    @staticmethod
    def of(sample: Sample, why: np.ndarray) -> "_Smoothing":
        """One value says nothing of the spread, which is then taken to be its own size."""
        y, is_sparse = sample.y, why == SPARSE
        steps = np.maximum((~np.isnan(interpolated(y))).sum(axis=1) - 1, 1)
        changes = (
            mean(np.diff(interpolated(y), axis=1) ** 2) * steps / np.maximum(sample.counts - 1, 1)
        )
        spread = np.where(is_sparse, variance(y), np.where(sample.counts > 1, changes, 1))
        level = np.where(is_sparse, mean(y), np.nan_to_num(y[:, 0])) * sample.scale
        with np.errstate(over="ignore"):
            spread = (spread + LEAST_VARIANCE) * sample.scale**2
        limits = np.finfo(float)
        return _Smoothing(
            np.where(is_sparse, _SLOW, 1), level, spread.clip(limits.tiny, limits.max)
        )


def simple_model(kind: type[Forecaster], sample: Sample, why: np.ndarray) -> Forecaster:
    """With the shapes that a search gives."""
    alpha, level, spread = _Smoothing.of(sample, why)
    count, period, zero = len(alpha), sample.period, 0 * alpha
    shared = {"variance": spread, "simple": why.astype(float)}
    if kind is SeasonalARIMA:
        sizes, width = np.diff(places_of(period)), sample.inputs.shape[-1]
        ar, ma, seasonal_ar, seasonal_ma = (np.zeros((count, size)) for size in sizes)
        ma[:, 0], orders = alpha - 1, np.zeros((count, 7))
        orders[:, 1], orders[:, 2] = 1, alpha < 1
        own = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
        own |= {"constant": zero, "coefficients": np.zeros((count, width)) if width else None}
        return unchecked(kind, **shared, **own, orders=orders, season_length=period)
    shared |= {"alpha": alpha, "season": zero, "initial_level": level, "first_value": zero}
    if kind is Theta:
        return unchecked(kind, **shared, weight=zero, indices=np.zeros((count, period)))
    shared |= dict.fromkeys(("trend", "beta", "gamma", "initial_slope"), zero)
    return unchecked(
        ETS, **shared, error=zero + 1, damping=zero + 1, initial_season=np.zeros((count, period))
    )
