"""A search over any number of series: in blocks of like length, on all cores, and in bounded memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ..._io.progress import progress_bar
from ..._pytrees.parameters import changed, unchecked
from ..._runtime.threads import in_order, usable_threads
from ..arima import SeasonalARIMA
from ..combination import Combination
from ..ets import ETS
from ..model import EMPTY, FAILED, SEARCHED, Anchored, Forecaster
from ..theta import Theta
from .orders import LONGEST_PERIOD, search_arima
from .sample import Sample, ends, filled
from .simple import reasons, simple_model
from .smoothing import Found, search_ets, search_theta

Tree = TypeVar("Tree")

_SEARCHES: dict[type[Forecaster], Callable[[Sample, Any], Found]] = {
    ETS: search_ets,
    Theta: search_theta,
    SeasonalARIMA: search_arima,
}
_MOST_SERIES, _MOST_VALUES, _LEAST_SERIES = 768, 2**19, 32
_MOST_DIGITS = 140
"""Past this, float64 cannot hold the variance that a model of logarithms gives y."""


def search(
    kind: type[Forecaster],
    y: Float[np.ndarray, "series T"],
    inputs: Float[np.ndarray, "series T nu"],
    period: int,
    like: Forecaster | None = None,
    progress: bool | None = None,
) -> Found:
    """With `like`, which has a model for each series, their forms stay and only their values are fitted."""
    threads, lengths = usable_threads(), ends(y)
    blocks = list(_blocks(y, lengths, threads))

    def one(rows: np.ndarray) -> Found:
        end = max(lengths[rows].max(), 1)
        sample = Sample.of(y[rows, :end].astype(float), inputs[rows, :end], period)
        own = rows_of(like, rows)
        return _combined(sample, own) if kind is Combination else _or_simple(kind, sample, own)  # pyright: ignore[reportArgumentType]

    found = []
    with progress_bar(progress, "choosing models", "series", len(y)) as bar:
        for out in in_order(one, blocks, threads):
            found.append(out)
            bar.update(len(out.steps))
    return in_order_of(blocks, found)


def _blocks(y: np.ndarray, lengths: np.ndarray, threads: int) -> Iterator[np.ndarray]:
    """Series with gaps go apart, since their filter is slower. Blocks within a group cost about the same."""
    seen = ~np.isnan(y)
    spans = lengths - seen.argmax(axis=1)
    groups = 2 * np.log2(np.maximum(spans - 1, 64)).astype(int) + (seen.sum(axis=1) < spans)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        needed = max(len(rows) / _MOST_SERIES, len(rows) * lengths[rows].max() / _MOST_VALUES)
        count = math.ceil(needed / threads) * threads if len(rows) > _LEAST_SERIES else 1
        yield from (rows[first::count] for first in range(min(count, len(rows))))


def rows_of(tree: Tree, rows: np.ndarray) -> Tree:
    return jax.tree.map(lambda x: np.asarray(x)[rows], tree)


def in_order_of(rows: list[np.ndarray], parts: list[Tree]) -> Tree:
    """One batch, in which each part has the given rows."""
    order = np.argsort(np.concatenate(rows))
    return jax.tree.map(lambda *each: np.concatenate(each)[order], *parts)


def _or_simple(kind: type[Forecaster], sample: Sample, like: Forecaster | None) -> Found:
    why = reasons(sample)
    rows = np.flatnonzero(why == SEARCHED)
    if not len(rows):
        return _simple(kind, sample, why)
    with np.errstate(all="ignore"):
        found = _SEARCHES[kind](sample.take(rows), rows_of(like, rows))
    is_finite = (
        np.isfinite(x).reshape(len(rows), -1).all(axis=1) for x in jax.tree.leaves(found.model)
    )
    is_usable = np.logical_and.reduce(
        [found.converged, vars(found.model)["variance"] > 0, *is_finite]
    )
    why[rows[~is_usable]] = FAILED
    rest = np.flatnonzero(why != SEARCHED)
    parts = [rows_of(found, is_usable), rows_of(_simple(kind, sample, why), rest)]
    return in_order_of([rows[is_usable], rest], parts)


def _simple(kind: type[Forecaster], sample: Sample, why: np.ndarray) -> Found:
    none = np.zeros(len(why))
    return Found(
        simple_model(kind, sample, why), ~np.isin(why, (EMPTY, FAILED)), none.astype(np.int32), none
    )


def _combined(sample: Sample, like: Combination | None) -> Found:
    """ARIMA is left out where the season is too long for it."""
    why, y = reasons(sample), sample.y * sample.scale[:, None]
    may_log = sample.is_positive & (why == SEARCHED) & (abs(np.log10(sample.scale)) < _MOST_DIGITS)
    logs = Sample.of(
        np.log(np.where(may_log[:, None] | np.isnan(y), y, 1)), sample.inputs, sample.period
    )
    is_log = may_log & (_prefers_logs(logs, may_log) if like is None else like.log == 1)
    own = Sample.of(
        np.where(is_log[:, None], logs.y * logs.scale[:, None], y), sample.inputs, sample.period
    )
    kinds = [ETS, Theta, *[SeasonalARIMA] * (sample.period <= LONGEST_PERIOD)]
    before = like.members if like is not None else [None] * len(kinds)
    each = [
        _or_simple(kind, own._replace(is_log=is_log), x)
        for kind, x in zip(kinds, before, strict=True)
    ]
    members = tuple(
        changed(x.model, first_value=None) if isinstance(x.model, Anchored) else x.model
        for x in each
    )
    fields = {"log": is_log * 1.0, "simple": why * 1.0, "first_value": np.nan_to_num(y[:, 0])}
    converged, steps = np.any([x.converged for x in each], axis=0), sum(x.steps for x in each)
    return Found(
        unchecked(Combination, members=members, **fields), converged, np.asarray(steps), 0 * y[:, 0]
    )


def _prefers_logs(logs: Sample, may_log: np.ndarray) -> np.ndarray:
    """Whether the airline model gives y a higher likelihood as a model of log y."""
    rows, flags = np.flatnonzero(may_log), np.zeros(len(may_log), bool)
    if not len(rows):
        return flags
    period = logs.period if logs.period <= LONGEST_PERIOD else 1
    logs = logs.take(rows)._replace(period=period)
    logs = logs._replace(y=filled(logs.y, period))  # the quick filter takes no gaps
    sample = Sample.of(np.exp(logs.y * logs.scale[:, None]), logs.inputs, period)
    logs = logs._replace(y=logs.y[:, : sample.y.shape[1]], inputs=sample.inputs)
    seasonal = sample.may_be_seasonal[:, None]
    airline = unchecked(
        SeasonalARIMA, orders=np.where(seasonal, [0, 1, 1, 0, 1, 1, 0], [0, 1, 1, 0, 0, 0, 0])
    )
    with np.errstate(all="ignore"):
        raw_cost, log_cost = (search_arima(x, airline).cost for x in (sample, logs))
    is_counted = np.cumsum(~np.isnan(sample.y), axis=1) > 1 + period * seasonal
    jacobian = np.nansum(is_counted * np.log(sample.y * logs.scale[:, None]), axis=1)
    flags[rows] = log_cost + jacobian < raw_cost
    return flags
