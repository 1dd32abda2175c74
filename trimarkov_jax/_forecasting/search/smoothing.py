"""The searches of exponential smoothing and of the Theta method."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PyTree

from ..._pytrees.parameters import unchecked
from ..ets import ETS, Trend, parameter_count
from ..model import Forecaster
from ..theta import SKIPS, Lines, Theta
from .sample import Sample, correlates_by_season, mean, repeated, seasonal_indices
from .scoring import Filter, Problems, aicc, maximise

_FORMS = np.array(
    [(e, t, s) for s in range(3) for t in range(3) for e in (1, 2) if (e, s) != (1, 2)]
)
"""Additive errors under a multiplicative season are left out, as their variance is not bounded."""

_MOST_FREE_PERIOD = 24
"""The initial states of a longer season stay those of the classical decomposition."""

_MOST_UNDAMPED = 0.05
"""Of β / α. A slope that follows the latest changes faster than this must be damped."""

_EDGE, _TOLERANCE = 1e-4, 1e-3


class Found(NamedTuple):
    """A model for each series of a sample, in the units of the data."""

    model: Forecaster
    converged: np.ndarray
    steps: Int[np.ndarray, " series"]
    cost: np.ndarray
    """The least value of the search's own criterion."""


class _Smoothing(Filter):
    """The parameters are α, β / α, γ / (1 - α), φ, the level, the slope, and changes to the season."""

    period: int = eqx.field(static=True)
    has_gaps: bool = eqx.field(static=True)

    def begin(self, theta: Array, given: PyTree) -> tuple[ETS, Trend, Array]:
        model = _ets(theta, *given)
        return model, model._first_trend(self.has_gaps), model.initial_season

    def step(
        self, constants: ETS, state: Trend, season: Array | None, row: Array, seen: Array, t: Array
    ) -> tuple[Trend, Array, Array, Array]:
        assert season is not None
        state, season, predicted, spread = constants._advance(
            state, season, row[0], seen, self.period
        )
        is_lost = (constants.error == 2) & (predicted <= 0)
        return state, season, row[0] - predicted, jnp.where(is_lost, jnp.nan, spread)


def _ets(theta: PyTree, forms: PyTree, season: PyTree) -> ETS:
    """With the problems along the last axis."""
    xp, changes = theta.__array_namespace__(), theta[6:]
    if len(changes):
        season = season + xp.concat([changes, -functools.reduce(operator.add, changes)[None]])
    alpha, beta, gamma, damping, level, slope = theta[:6]
    rates = {"alpha": alpha, "beta": alpha * beta, "gamma": (1 - alpha) * gamma, "damping": damping}
    states = {"initial_level": level, "initial_slope": slope, "initial_season": season}
    form = dict(zip(("error", "trend", "season"), forms, strict=True))
    return unchecked(ETS, **form, **rates, **states, variance=None, simple=None, first_value=None)


def _ets_problems(sample: Sample, series: np.ndarray, forms: np.ndarray, period: int) -> Problems:
    """They start from a line through the first ten adjusted values."""
    y, (error, trend, season) = sample.y, forms
    indices = np.zeros((len(series), period))
    if period > 1:
        additive, scaling = (seasonal_indices(y, period, flag)[series] for flag in (False, True))
        indices = np.where(season[:, None] == 2, scaling, additive)
    early = y[series, : max(10, min(2 * period, 24))]
    own = repeated(indices, early.shape[1])
    early = np.where(season[:, None] == 2, early / np.where(own == 0, 1, own), early - own)
    times = 0 * early + np.arange(1, early.shape[1] + 1)
    spans = times - mean(times)[:, None]
    slope = (trend > 0) * mean(spans * early) / np.maximum(mean(spans**2), 1e-9)
    slope = np.where((error == 2) & (abs(slope) * mean(times) > 0.5 * mean(early)), 0, slope)
    one = np.ones(len(series))
    changes = [0 * one] * (period - 1) * (period <= _MOST_FREE_PERIOD)
    level = mean(early) - slope * mean(times)
    start = [0.3 * one, 0.05 * one, 0.05 * one, 0.97 * one, level, slope]
    most = [(1 - _EDGE) * x for x in (one, np.take([0, _MOST_UNDAMPED, 1], trend), season > 0)]
    reach = [np.inf * one, np.where(trend > 0, np.inf, 0), *(x + np.inf for x in changes)]
    lower = [*(_EDGE * (x > 0) for x in most), np.where(trend == 2, 0.8, 1), *(-x for x in reach)]
    upper = [*most, np.where(trend == 2, 0.98, 1), *reach]
    given = forms.astype(float), indices.T
    return Problems(series, np.array(start + changes), np.array(lower), np.array(upper), given)


def search_ets(sample: Sample, like: ETS | None) -> Found:
    """Among all the forms that suit a series, or only that of `like`."""
    count, period = len(sample.y), sample.period
    error, trend, season = _FORMS.T[..., None]
    sizes = parameter_count(trend, season, period)
    suits = ((error == 1) | sample.is_positive) & ((season == 0) | sample.may_be_seasonal)
    suits &= sizes + 2 <= sample.counts
    if like is not None:
        suits &= (_FORMS[..., None] == np.array([like.error, like.trend, like.season])).all(axis=1)
    scores, steps = np.full(suits.shape, np.inf), np.zeros(suits.shape, np.int32)
    fields = {name: np.zeros(suits.shape) for name in (*_ETS_FIELDS, "variance")}
    seasons = np.zeros((*suits.shape, period))
    for is_seasonal in (False, True):
        form, series = where = np.nonzero(suits & ((season > 0) == is_seasonal))
        if not len(series):
            continue
        problems = _ets_problems(
            sample, series, _FORMS[form].T, own := period if is_seasonal else 1
        )
        kind = _Smoothing(own, bool(sample.has_gaps.any()))
        found = maximise(kind, sample.y[..., None], problems, _TOLERANCE)
        model, size = _ets(found.theta, *problems.given), sizes[form, 0]
        scores[where], steps[where] = aicc(found.cost, size, sample.counts[series]), found.steps
        for name in _ETS_FIELDS:
            fields[name][where] = getattr(model, name)
        fields["variance"][where] = unbiased(found.variance, size - 1, sample.counts[series])
        seasons[where] = model.initial_season.T
    best = scores.argmin(axis=0), np.arange(count)
    own, scale = {name: x[best] for name, x in fields.items()}, sample.scale
    own["initial_level"] *= scale
    own["initial_slope"] *= scale
    own["variance"] *= np.where(own["error"] == 2, 1, scale**2)
    own["initial_season"] = seasons[best] * np.where(own["season"] == 2, 1, scale)[:, None]
    model = unchecked(ETS, **own, simple=np.zeros(count), first_value=sample.y[:, 0] * scale)
    return Found(model, np.isfinite(scores[best]), steps[best], scores[best])


_ETS_FIELDS = (
    *("error", "trend", "season", "alpha", "beta", "gamma", "damping"),
    *("initial_level", "initial_slope"),
)


def unbiased(variance: np.ndarray, parameters: np.ndarray | int, values: np.ndarray) -> np.ndarray:
    return variance * values / np.maximum(values - parameters, 1)


class _Theta(Filter):
    """The parameters are α, the weight and the level."""

    has_gaps: bool = eqx.field(static=True)

    def begin(self, theta: Array, given: None) -> tuple[Theta, Lines, None]:
        fields = dict.fromkeys(Theta.__dataclass_fields__)
        model = unchecked(Theta, **fields | dict(zip(_THETA_FIELDS, theta, strict=True)))
        return model, model._first_lines(self.has_gaps), None

    def step(
        self,
        constants: Theta,
        state: Lines,
        season: Array | None,
        row: Array,
        seen: Array,
        t: Array,
    ) -> tuple[Lines, None, Array, Array]:
        state, predicted, spread = constants._advance(state, row[0], seen, t.astype(row.dtype))
        return state, None, row[0] - predicted, jnp.where(t < SKIPS, jnp.inf, spread)


_THETA_FIELDS = ("alpha", "weight", "initial_level")


def search_theta(sample: Sample, like: Theta | None) -> Found:
    y, scale, _, period, _ = sample
    indices, season = np.zeros((len(y), period)), np.zeros(len(y))
    if period > 1:
        additive, scaling = (seasonal_indices(y, period, flag) for flag in (False, True))
        wanted = correlates_by_season(y, period) if like is None else np.asarray(like.season) > 0
        scales = sample.is_positive & (scaling > 0.01).all(axis=1)
        season = (wanted & sample.may_be_seasonal) * (1.0 + scales)
        indices = np.where(season[:, None] == 2, scaling, additive * season[:, None])
    own, scales = repeated(indices, y.shape[1]), season[:, None] == 2
    y, one = np.where(scales, y / np.where(scales, own, 1), y - own), np.ones(len(y))
    start = np.array([0.5 * one, 0.5 * one, y[:, 0] / 2])
    lower, upper = (np.outer(x, one) for x in ([0.1, 0, -np.inf], [0.99, 1, np.inf]))
    problems = Problems(np.arange(len(y)), start, lower, upper)
    found = maximise(_Theta(bool(sample.has_gaps.any())), y[..., None], problems, _TOLERANCE / 100)
    fields = dict(zip(_THETA_FIELDS, found.theta * [one, one, scale], strict=True))
    size = 3 + (period - 1) * (season > 0)
    model = unchecked(
        Theta,
        **fields,
        season=season,
        indices=np.where(scales, indices, indices * scale[:, None]),
        variance=unbiased(found.variance, size, sample.counts - SKIPS) * scale**2,
        simple=0 * one,
        first_value=sample.y[:, 0] * scale,
    )
    return Found(model, np.isfinite(found.cost), found.steps, found.cost)
