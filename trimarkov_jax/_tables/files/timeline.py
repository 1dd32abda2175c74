"""The step of each row, from its time; and the time of each step."""

import datetime
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from .cells import normal
from .dates import DAY, Dates, read_dates
from .numbers import read_numbers
from .source import Table


class Times(NamedTuple):
    """The time of each row, as numbers that sort; `show` turns such numbers into a column."""

    values: np.ndarray
    show: Callable[[np.ndarray], pl.Series]
    dated: bool = False


class Spacing(NamedTuple):
    """`jumps[i]` is the number of steps from row i to the next. `later` moves times by so many steps."""

    jumps: np.ndarray
    later: Callable[[np.ndarray, np.ndarray], np.ndarray]
    step: str


def read_times(table: Table, index: int, order: str | None, decimal: str | None) -> Times:
    column = table.columns[index]
    if (empty := column.is_null()).any():
        raise table.error(index, empty.arg_max() or 0, "is not a time")
    first = str(column[0]).strip()
    if column.dtype.is_temporal() or not (column.dtype.is_numeric() or _is_number(first)):
        dates = read_dates(table, index, order)
        return Times(dates.values, dates.show, True)
    if (whole := column.cast(pl.String).cast(pl.Int64, strict=False)).null_count():
        (values,) = read_numbers(table, [index], decimal)
        if (empty := np.isnan(values)).any():
            raise table.error(index, int(empty.argmax()), "is not a time")
        if (values % 1).any() or abs(values).max() > 2**53:
            return Times(values, pl.Series)
        whole = pl.Series(values.astype(np.int64))
    if (
        len(first) in (6, 8)
        and first[:2] in ("18", "19", "20")
        and normal(table.names[index]) not in ("step", "t", "index")
    ):
        try:  # such as 20240131
            dates: Dates = read_dates(table, index, order)
            return Times(dates.values, dates.show, True)
        except ValueError:
            pass
    return Times(whole.to_numpy(), pl.Series)


def _is_number(text: str) -> bool:
    return (
        text.lstrip("+-−")
        .replace(",", ".")
        .replace(".", "", 1)
        .replace("e", "")
        .replace("E", "")
        .isdecimal()
    )


def spacing(times: Times, within: np.ndarray) -> Spacing | int:
    """The regular grid of sorted times, or the number of a row that is off any grid.

    `within` flags the pairs of consecutive rows that are of one series.
    """
    values, gaps = times.values, np.diff(times.values)[within]
    jumps = np.ones(len(within), np.int64)
    if not len(gaps):
        return Spacing(jumps, lambda start, steps: start + steps * (DAY if times.dated else 1), "1")
    smallest = gaps.min()
    if times.dated and smallest >= 25 * DAY and np.gcd.reduce(gaps) != 28 * DAY:
        months = np.diff(_months(values).astype(np.int64))[within]
        if months.min() > 0 and (abs(gaps / DAY - 30.44 * months) < 6).all():
            step = np.gcd.reduce(months)
            jumps[within] = months // step
            ends = (_months(values + DAY) != _months(values)).all()
            return Spacing(
                jumps,
                lambda start, steps: _months_later(start, steps * step, ends),
                f"{step} month{'s' * int(step > 1)}",
            )
    if values.dtype.kind == "f":
        step = np.mean(gaps[gaps < 1.3 * smallest])
        jumps[within] = counts = np.round(np.minimum(gaps / step, 2.0**52))
        step, off = gaps.sum() / counts.sum(), abs(gaps / step - counts) > 0.15
        digits = 9 - int(np.floor(np.log10(step)))
        found = Spacing(
            jumps, lambda start, steps: np.round(start + steps * step, digits), f"{step:.6g}"
        )
    else:
        step = np.gcd.reduce(gaps)
        usual = np.sort(gaps)[(len(gaps) - 1) // 2]
        jumps[within] = gaps // step
        off = (gaps % usual != 0) & (usual > 10 * step)
        name = (
            str(datetime.timedelta(microseconds=int(step))).removesuffix(", 0:00:00")
            if times.dated
            else str(step)
        )
        found = Spacing(jumps, lambda start, steps: start + steps * step, name)
    return int(np.flatnonzero(within)[off.argmax()]) + 1 if off.any() else found


def _months(values: np.ndarray) -> np.ndarray:
    return values.astype("datetime64[us]").astype("datetime64[M]")


def _months_later(start: np.ndarray, months: np.ndarray, ends: bool) -> np.ndarray:
    def begin(month: np.ndarray) -> np.ndarray:
        return month.astype("datetime64[us]").astype(np.int64)

    target = _months(start) + months.astype("timedelta64[M]")
    last = begin(target + np.timedelta64(1, "M")) - DAY + start % DAY
    return last if ends else np.minimum(begin(target) + start - begin(_months(start)), last)
