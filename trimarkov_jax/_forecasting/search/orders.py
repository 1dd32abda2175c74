"""The search of ARIMA: differences by test, and then orders by AICc, one step at a time."""

import itertools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from ..._numerics.polynomials import Chandrasekhar, from_partial_autocorrelations, shifted
from ..._pytrees.parameters import unchecked
from ..arima import SeasonalARIMA, State, System
from ..arma import Polynomials, first_column
from .sample import Sample, filled, kpss, mean, seasonal_strength
from .scoring import Filter, Maxima, Problems, aicc, maximise
from .smoothing import Found, unbiased

LONGEST_PERIOD = 60
"""A step of the filter costs its square."""

_MOST_ORDER, _MOST_COEFFICIENTS = 5, 6
_MOST_SEASONAL_ORDER = {1: 1, 24: 2, LONGEST_PERIOD: 1}
_BOUND = 0.95
"""On each partial autocorrelation, which keeps every model stationary and invertible."""

_STRONG_SEASON = 0.64
_KPSS_LIMITS = (0.463, 0.739)
"""At 5% for the first difference and 1% for the second, which costs more when it is wrong."""

_AT_ONCE, _TOLERANCE = 4, 1e-2

Form: TypeAlias = tuple[int, int, int, int, int]
"""p, q, P, Q, and 1 for a constant."""

_FIRST: tuple[Form, ...] = (
    (2, 2, 1, 1, 1),
    (0, 0, 0, 0, 1),
    (1, 0, 1, 0, 1),
    (0, 1, 0, 1, 1),
    (0, 0, 0, 0, 0),
)
_MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))
_STEPS = (
    *((0, 0, *x, 0) for x in _MOVES),
    *((*x, 0, 0, 0) for x in _MOVES),
    (0, 0, 0, 0, -1),
    (0, 0, 0, 0, 1),
)


def places_of(period: int) -> np.ndarray:
    """Where the partial autocorrelations of each of the four polynomials start, and where they end."""
    seasonal = next(x for limit, x in _MOST_SEASONAL_ORDER.items() if period <= limit)
    return np.cumsum([0, _MOST_ORDER, _MOST_ORDER, seasonal, seasonal])


def _coefficients(theta: PyTree, slots: PyTree, period: int) -> list[PyTree]:
    """The AR, MA, seasonal AR and seasonal MA ones. `slots` has the place of each of the first parameters."""
    places = places_of(period)
    is_there = slots == np.arange(places[-1])[:, None, None]
    partials = sum(is_there[:, k] * theta[k] for k in range(_MOST_COEFFICIENTS))
    ends = zip((1, -1, 1, -1), itertools.pairwise(places), strict=True)
    return [sign * from_partial_autocorrelations(partials[a:b], axis=0) for sign, (a, b) in ends]  # pyright: ignore[reportIndexIssue]


class _Differenced(Filter):
    """The parameters after the partial autocorrelations are those of a regression on the later columns."""

    period: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def begin(self, theta: Array, given: Array) -> tuple[PyTree, Chandrasekhar, None]:
        arma = Polynomials.of(_coefficients(theta, given, self.period), self.period, self.size)
        ar = -shifted(arma.a)
        return (ar, theta[_MOST_COEFFICIENTS:]), Chandrasekhar.start(first_column(arma), ar), None

    def step(
        self,
        constants: PyTree,
        state: Chandrasekhar,
        season: Array | None,
        row: Array,
        seen: Array,
        t: Array,
    ) -> tuple[Chandrasekhar, None, Array, Array]:
        ar, slopes = constants
        error = row[0] - sum(x * u for x, u in zip(slopes, row[1:], strict=True)) - state.mean[0]
        return state.advance(ar, error), None, error, state.variance


class _WithGaps(Filter):
    """The same parameters, for data that are not differenced. The second column is not read."""

    row: ClassVar[int] = 8
    fits_a_kernel: ClassVar[bool] = False
    period: int = eqx.field(static=True)

    def begin(self, theta: Array, given: PyTree) -> tuple[PyTree, State, None]:
        slots, orders = given
        own = _coefficients(theta, slots, self.period)
        model = _model(orders, own, theta[_MOST_COEFFICIENTS], None, None, self.period)
        system, state = model._start()
        return (model, system, theta[_MOST_COEFFICIENTS + 1 :]), state, None

    def step(
        self,
        constants: tuple[SeasonalARIMA, System, Array],
        state: State,
        season: Array | None,
        row: Array,
        seen: Array,
        t: Array,
    ) -> tuple[State, None, Array, Array]:
        model, system, slopes = constants
        y = row[0] - sum(x * u for x, u in zip(slopes, row[2:], strict=True))
        state, predicted, spread = model._advance(system, state, y, seen)
        return state, None, y - predicted, spread


def _model(
    orders: PyTree,
    polynomials: list[PyTree],
    constant: PyTree,
    slopes: PyTree,
    spread: PyTree,
    period: int,
) -> SeasonalARIMA:
    own = dict(zip(("ar", "ma", "seasonal_ar", "seasonal_ma"), polynomials, strict=True))
    rest = {
        "constant": constant,
        "coefficients": slopes,
        "variance": spread,
        "season_length": period,
    }
    return unchecked(SeasonalARIMA, orders=orders, **own, **rest, simple=0 * constant)


def _differenced(x: np.ndarray, lag: int, rows: np.ndarray) -> np.ndarray:
    """The flagged rows alone. They move to the left, so that each still starts at step 0."""
    changes = np.full(x.shape, np.nan)
    changes[:, : max(x.shape[1] - lag, 0)] = x[:, lag:] - x[:, :-lag]
    return np.where(rows.reshape(-1, *[1] * (x.ndim - 1)), changes, x)


def _regression(table: Float[np.ndarray, "series T k"]) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares slopes of the first column on the others, and its residuals."""
    own = np.where(np.isnan(table[..., :1]), 0, table)
    inverse = np.linalg.pinv(own[..., 1:].mT @ own[..., 1:], 1e-12, hermitian=True)
    slopes = inverse @ (own[..., 1:].mT @ own[..., :1])
    return slopes[..., 0], (table[..., :1] - own[..., 1:] @ slopes)[..., 0]


def differences(sample: Sample, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """d and D, from the residuals of a regression on the inputs."""
    x, period = _regression(table)[1], sample.period
    seasonal = sample.may_be_seasonal & (sample.counts > 2 * period + 2)
    if period > 1:
        seasonal &= seasonal_strength(x, period) > _STRONG_SEASON
    x, d = _differenced(x, period, seasonal), np.zeros(len(x), int)
    for done in range(2):
        limit = np.take(_KPSS_LIMITS, np.minimum(d + seasonal, 1))
        more = (d == done) & (kpss(x) > limit) & (d + seasonal < 2)
        x, d = _differenced(x, 1, more), d + more
    return d, seasonal.astype(int)


class _Stationary(NamedTuple):
    """The differenced series, beside a constant and their differenced inputs."""

    table: Float[np.ndarray, "series T k"]
    slopes: Float[np.ndarray, "series k-1"]
    period: int

    def problems(self, series: np.ndarray, forms: np.ndarray, near: np.ndarray) -> Problems:
        """`near` has the partial autocorrelations, at all their places, and slopes to start from."""
        places = places_of(self.period)
        used = np.concatenate(
            [np.arange(n) < x[:, None] for n, x in zip(np.diff(places), forms.T[:4], strict=True)],
            axis=1,
        )
        slots = np.argsort(~used, axis=1, kind="stable")[:, :_MOST_COEFFICIENTS]
        is_used = np.take_along_axis(used, slots, 1)
        reach = np.full((len(series), self.slopes.shape[1]), np.inf)
        reach[forms[:, 4] == 0, 0] = 0
        upper = np.hstack([_BOUND * is_used, reach]).T
        start = np.hstack([np.take_along_axis(near, slots, 1), near[:, places[-1] :]]).T
        return Problems(series, start, -upper, upper, slots.T.astype(np.int32))

    def fit(
        self, series: np.ndarray, forms: np.ndarray, near: np.ndarray, tolerance: float
    ) -> Maxima:
        """Its `theta` is laid out as `near` is."""
        count, period = len(series), self.period
        out = Maxima(
            np.zeros(near.shape), np.zeros(count), np.zeros(count), np.zeros(count, np.int32)
        )
        reach = np.maximum(*(forms[:, :2] + period * forms[:, 2:4]).T)
        sizes = _MOST_ORDER + period * (period > 1) * np.arange(
            1, np.diff(places_of(period))[-1] + 1
        )
        kinds = np.searchsorted(sizes, reach)
        for kind in np.unique(kinds):
            rows = np.flatnonzero(kinds == kind)
            problems = self.problems(series[rows], forms[rows], near[rows])
            found = maximise(
                _Differenced(period, int(sizes[kind]) + 1), self.table, problems, tolerance
            )
            out.theta[rows[:, None], problems.given.T] = found.theta[:_MOST_COEFFICIENTS].T
            out.theta[rows, -self.slopes.shape[1] :] = found.theta[_MOST_COEFFICIENTS:].T
            out.cost[rows], out.variance[rows], out.steps[rows] = found[1:]
        return out


def _stepwise(
    data: _Stationary,
    least: Int[np.ndarray, "series 5"],
    limits: Int[np.ndarray, "series 5"],
    near: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The best form of each series, with its parameters. Each round tries a few neighbours of the best."""
    count, values = len(limits), (~np.isnan(data.table[..., 0])).sum(axis=1)
    best, scores, near = np.zeros((count, 5), int), np.full(count, np.inf), near.copy()
    tried: list[set[Form]] = [set() for _ in range(count)]
    bounds = np.stack([least, limits], axis=-1).tolist()

    def untried(i: int) -> Iterator[Form]:
        if not tried[i]:
            forms = (
                tuple(min(max(x, a), b) for x, (a, b) in zip(form, bounds[i], strict=True))
                for form in _FIRST
            )
        else:
            centre = best[i].tolist()
            forms = (tuple(map(sum, zip(centre, step, strict=True))) for step in _STEPS)
        for form in forms:
            is_within = all(a <= x <= b for x, (a, b) in zip(form, bounds[i], strict=True))
            if is_within and sum(form[:4]) <= _MOST_COEFFICIENTS and form not in tried[i]:
                tried[i].add(form)  # pyright: ignore[reportArgumentType]
                yield form  # pyright: ignore[reportReturnType]

    left, at_once = range(count), len(_FIRST)
    while trials := [(i, *form) for i in left for form in itertools.islice(untried(i), at_once)]:
        series, forms = np.array(trials)[:, 0], np.array(trials)[:, 1:]
        found = data.fit(series, forms, near[series], _TOLERANCE)
        own = aicc(found.cost, forms.sum(axis=1) + data.slopes.shape[1], values[series])
        order = np.lexsort((own, series))
        left, first = np.unique(series[order], return_index=True)
        wins = order[first][own[order[first]] < scores[left]]
        best[series[wins]], scores[series[wins]], near[series[wins]] = (
            forms[wins],
            own[wins],
            found.theta[wins],
        )
        at_once = _AT_ONCE
    return best, near


def search_arima(sample: Sample, like: SeasonalARIMA | None) -> Found:
    """Among all the orders, or only those of `like`.

    The search sees a gap filled in. The chosen model is then fitted to the observations alone.
    """
    (y, scale, inputs, period, _), count = sample, len(sample.y)
    units = np.sqrt(mean(np.where(np.isnan(y)[..., None], np.nan, inputs) ** 2))
    units = np.where(units > 0, units, 1)
    raw = np.concatenate([y[..., None], np.ones((*y.shape, 1)), inputs / units[:, None]], axis=-1)
    table, gappy = raw.copy(), np.flatnonzero(sample.has_gaps)
    if len(gappy):
        slopes, rest = _regression(raw[gappy])
        effect = (raw[gappy, :, 1:] * slopes[:, None]).sum(axis=-1)
        table[gappy, :, 0] = filled(rest, period) + effect
    d, seasonal_d = (
        differences(sample, table) if like is None else np.asarray(like.orders, int).T[[1, 4]]
    )
    for lag, rows in ((period, seasonal_d > 0), (1, d > 0), (1, d > 1)):
        table = _differenced(table, lag, rows)
    table[..., 1] = 1
    data, places = _Stationary(table, _regression(table)[0], period), places_of(period)
    near = np.hstack([np.zeros((count, places[-1])), data.slopes])
    if like is None:
        limits = np.minimum(
            np.diff(places), sample.counts[:, None] // [3, 3, 3 * period, 3 * period]
        )
        limits[:, :2] = np.minimum(limits[:, :2], period - 1 if period > 1 else _MOST_ORDER)
        limits[:, 2:] *= period > 1
        # The zero of a logarithm depends on the units, so it is no candidate for the mean.
        least = np.outer(sample.is_log & (d + seasonal_d == 0), [0, 0, 0, 0, 1])
        forms, near = _stepwise(data, least, np.column_stack([limits, d + seasonal_d < 2]), near)
    else:
        forms = np.asarray(like.orders, int)[:, [0, 2, 3, 5, 6]]
    near, cost, spread, steps = data.fit(np.arange(count), forms, near, _TOLERANCE**3)
    orders = np.insert(forms, [1, 3], np.column_stack([d, seasonal_d]), axis=1).astype(float)
    _, theta, lower, upper, slots = data.problems(np.arange(count), forms, near)
    if len(gappy):
        own = [x[:, gappy] for x in (theta, lower, upper, slots, orders.T)]
        problems = Problems(gappy, own[0], own[1], own[2], own[3:])
        theta[:, gappy], cost[gappy], spread[gappy], steps[gappy] = maximise(
            _WithGaps(period), raw, problems, _TOLERANCE**2
        )
    size = forms.sum(axis=1) + inputs.shape[-1]
    spread = unbiased(spread, size, sample.counts - d - period * seasonal_d) * scale**2
    slopes = theta[_MOST_COEFFICIENTS:].T * scale[:, None]
    polynomials = [x.T for x in _coefficients(theta, slots, period)]
    of_inputs = slopes[:, 1:] / units if units.size else None
    model = _model(orders, polynomials, slopes[:, 0], of_inputs, spread, period)
    return Found(model, np.isfinite(cost), steps, cost)
