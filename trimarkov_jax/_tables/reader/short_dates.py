"""Dates in forms that one cell cannot settle, such as 202401, 2021.01 and 10-Jan. The column does."""

import functools
import re
from collections.abc import Callable

import numpy as np
import polars as pl

from ..cells import MONTHS, normal
from ..options import Options
from ..times import DAY, SECOND, WEEK, Times, microseconds, months_of, weekdays
from .table import Table

Refuse = Callable[[np.ndarray, str], None]
STEP_NAMES = ("step", "t", "index")
_NUMBER_AND_MONTH = r"^(?:(\d\d?)[-/ ])?([A-Za-z]{3})[a-z]*(?:[-/ ](\d\d?))?$"


def from_months(years: np.ndarray, months: np.ndarray, style: str = "month") -> Times:
    return Times(microseconds((12 * (years - 1970) + months - 1).astype("datetime64[M]")), style)


def from_weeks(years: np.ndarray, weeks: np.ndarray, refuse: Refuse) -> Times:
    """The Monday of each ISO week."""
    fourth = from_months(years, np.ones_like(years)).values + 3 * DAY
    mondays = fourth - DAY * weekdays(fourth) + WEEK * (weeks - 1)
    own = months_of(mondays + 3 * DAY).astype(np.int64) // 12 + 1970 == years
    refuse(~own, "is not an ISO week of its year; --time none takes the rows in order")
    return Times(mondays, "week")


def short_dates(cells: pl.Series, name: str, options: Options, refuse: Refuse) -> Times | None:
    """Of distinct cells, in the order of the file; None unless they are weeks, or a number and a month."""
    if re.fullmatch(r"\d{4}[- ]?[wW]?\d\d?", cells[0]):
        parts = cells.str.extract_groups(r"^(\d{4})[- ]?([wW]?)(\d\d?)$").struct.unnest()
        refuse(parts["1"].is_null().to_numpy() & ("w" in cells[0].lower()), "is not a week")
        if parts["1"].null_count():
            return None
        years, weeks = (parts[i].cast(pl.Int64).to_numpy() for i in "13")
        marked = "w" in cells[0].lower() or _are_weeks(weeks, name, options)
        return from_weeks(years, weeks, refuse) if marked else None
    parts = cells.str.extract_groups(_NUMBER_AND_MONTH).struct.unnest()
    numbers = parts["1"].fill_null(parts["3"]).cast(pl.Int64)
    months = parts["2"].str.to_lowercase().replace_strict(MONTHS, range(1, 13), default=None)
    if numbers.null_count() or months.null_count() or (parts["1"] + parts["3"]).count():
        return None
    return _yearless(numbers.to_numpy(), months.to_numpy(), options, refuse)


def _are_weeks(numbers: np.ndarray, name: str, options: Options) -> bool:
    if options.every is not None:
        return options.every == "week"
    # One stray 13 among months is a slip, not a week.
    high = np.unique(numbers[numbers > 12])
    return "week" in normal(name) or ("month" not in normal(name) and high.sum() > 13)


def _yearless(
    numbers: np.ndarray, months: np.ndarray, options: Options, refuse: Refuse
) -> Times | None:
    """None if the numbers are years, which they must be if the month changes at most rows."""
    are_days = 1 <= numbers.min() <= numbers.max() <= 31 and options.every not in ("month", "year")
    if not are_days or 2 * np.count_nonzero(np.diff(months)) > len(months) - 1:
        return None
    if len(months) == 1 and not (options.dates or options.every):
        return None
    if options.dates is None and options.every is None:
        problem = (
            "is ambiguous: its number may be a day or a year; give --every day or --every year"
        )
        refuse(np.ones(len(months), bool), problem)
    passed = np.append(0, np.cumsum(1 * (np.diff(months) < -6) - (np.diff(months) > 6)))
    leap = passed[(months == 2) & (numbers == 29)]
    first = from_months(2000 + passed - (leap[0] if len(leap) else passed.min() - 1), months).values
    values = first + (numbers - 1) * DAY
    refuse(months_of(values) != months_of(first), "is not a date")
    return Times(values, "yearless")


def from_numbers(table: Table, index: int, values: np.ndarray, options: Options) -> Times | None:
    """Numbers that are dates in disguise; None for any others."""
    name = normal(table.names[index])
    if name in STEP_NAMES:
        return None
    if table.epoch and "date" in name and 10_000 < values.min() <= values.max() < 80_000:
        stamps = np.round((values - table.epoch) * 86_400).astype(np.int64) * SECOND
        return Times(stamps, "%Y-%m-%d %H:%M:%S%.f" if (stamps % DAY).any() else "day")
    whole = not (values % 1).any()
    years = np.floor(values / 100 if whole else values).astype(np.int64)
    if not 1800 <= years.min() <= years.max() <= 2099:
        return None
    numbers = np.round(values % 100 if whole else 100 * (values - years), 6)
    if (numbers % 1).any() or numbers.min() < 1:
        return None
    numbers, crosses = numbers.astype(np.int64), years.min() < years.max()
    if whole and numbers.max() <= 53 and _are_weeks(numbers, name, options):
        return from_weeks(years, numbers, functools.partial(table.refuse, index))
    if whole and numbers.max() <= 12:
        if not crosses and "mon" not in name and options.every is None:
            advice = "give --every month or --every week"
            raise table.refusal(f"times such as {int(values[0])} may be months or weeks; {advice}")
        return from_months(years, numbers)
    are_months = crosses or "date" in name or "mon" in name or options.every == "month"
    if not whole and numbers.max() <= 12 and are_months:
        return from_months(years, numbers)
    if not whole and crosses and set(np.unique(numbers)) == {10, 20, 30, 40}:
        return from_months(years, 3 * (numbers // 10) - 2, "quarter")
    return None
