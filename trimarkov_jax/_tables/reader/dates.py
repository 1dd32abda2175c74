"""Dates and times in their common spellings, as microseconds."""

import datetime
import re

import numpy as np
import polars as pl

from ..cells import MONTHS, WEEKDAYS
from ..options import Options
from ..spacing import Grid, find_grid
from ..times import DAY, SECOND, Times, keeps_to_wall_clock
from .short_dates import short_dates
from .table import Table, cells_of

_MONTHS = {name: i for i, name in enumerate(MONTHS, 1)} | {"q1": 1, "q2": 4, "q3": 7, "q4": 10}
_FORMATS = {"month": "%Y-%m", "week": "%G-W%V", "yearless": "%d-%b", "clock": "%H:%M:%S%.f"}
_CLOCK = (
    r"(?i)^(?<day>.*?)(?:(?:^|T|,?\s+)(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?<half>[ap]m)?\s*(?<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?$"
)


def read_dates(table: Table, index: int, options: Options) -> Times:
    column, order = table.columns[index], options.dates
    if column.dtype == pl.Duration:
        return Times(column.dt.total_microseconds().to_numpy(), "duration")
    if getattr(column.dtype, "time_zone", None):
        return zoned(column, " ")
    if column.dtype in (pl.Date, pl.Datetime):
        return styled(column.cast(pl.Datetime("us")).to_physical().to_numpy())
    cells = cells_of(column)
    between = "T" if re.search(r"\dT\d", cells[0]) else " "
    if re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d[.\d]*$", cells[0]):
        style = f"%Y-%m-%d{between}%H:%M:%S%.f"
        stamps = cells.str.to_datetime(style, time_unit="us", strict=False)
        if not stamps.null_count():
            return styled(stamps.to_physical().to_numpy(), between)
    distinct = cells.unique(maintain_order=True)
    codes = cells.replace_strict(distinct, np.arange(len(distinct))).to_numpy()

    def refuse(flags: np.ndarray, problem: str) -> None:
        table.refuse(index, flags[codes] if flags.any() else flags, problem)

    if (short := short_dates(distinct, table.names[index], options, refuse)) is not None:
        return short.at(short.values[codes])
    parts = distinct.str.extract_groups(_CLOCK).struct.unnest()
    days = parts["day"].fill_null("?").unique(maintain_order=True)
    day_codes = parts["day"].fill_null("?").replace_strict(days, np.arange(len(days))).to_numpy()
    readings = [
        np.array([_day(text, first) for text in days], float)[day_codes]
        for first in ([order == "day-first"] if order else [True, False])
    ]
    readings.sort(key=lambda x: np.isnan(x).sum())
    refuse(np.isnan(readings[0]), "is not a date, or not in the order of the others")
    if not np.isnan(readings[-1]).any() and (readings[0] != readings[-1]).any():
        readings = _by_regularity(readings)
        problem = "may have the day or the month first; give --dates day-first or month-first"
        refuse(readings[0] != readings[-1], problem)
    hour, minute, second = (
        parts[name].str.replace(",", ".").cast(pl.Float64).fill_null(0).to_numpy()
        for name in ("hour", "minute", "second")
    )
    half = parts["half"].str.to_lowercase().fill_null("").to_numpy()
    too_late = (hour > np.where(half == "", 24, 12)) | (minute > 59) | (second >= 61)
    refuse(too_late, "is not a time of day")
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    clock = np.round(1e6 * (3600 * hour + 60 * minute + second)).astype(np.int64)
    values, zones = readings[0].astype(np.int64) * DAY + clock, parts["zone"]
    if zones.null_count() < len(zones):
        refuse(zones.is_null().to_numpy(), "has no time zone, but other times have")
        minutes = zones.replace_strict({zone: _minutes(zone) for zone in zones.unique()}).to_numpy()
        return _with_offsets(values[codes], 60 * SECOND * minutes[codes], between)
    if days.to_list() == [""]:
        return Times(values[codes], "clock")
    if all(len(_tokens(text)) < 3 for text in days) and not clock.any():
        return Times(values[codes], "quarter" if "q" in days[0].lower() else "month")
    return styled(values[codes], between)


def _by_regularity(readings: list[np.ndarray]) -> list[np.ndarray]:
    """Over more than a year of months, 1/2/85 read the wrong way is a few days of each January."""

    def filled(days: np.ndarray) -> float:
        distinct = np.unique(days).astype(np.int64) * DAY
        grid = find_grid(Times(distinct, "day"), np.ones(len(distinct) - 1, bool))
        return len(distinct) / (grid.jumps.sum() + 1) if isinstance(grid, Grid) else 0

    low, high = sorted(readings, key=filled)
    is_clear = len(np.unique(high)) > 4 and filled(low) < 0.25 < 0.9 < filled(high)
    return [high] if is_clear else readings


def styled(values: np.ndarray, between: str = " ") -> Times:
    return Times(values, f"%Y-%m-%d{between}%H:%M:%S%.f" if (values % DAY).any() else "day")


def zoned(column: pl.Series, between: str) -> Times:
    """Of dates with a time zone. They keep its name, for a frame."""
    column, zone = column.dt.cast_time_unit("us"), getattr(column.dtype, "time_zone", None)
    local = column.dt.replace_time_zone(None).to_physical().to_numpy()
    times = _with_offsets(local, local - column.to_physical().to_numpy(), between)
    return times._replace(zone=zone, offset=times.offset if np.ptp(local % DAY) else None)


def _with_offsets(local: np.ndarray, offsets: np.ndarray, between: str) -> Times:
    """At their common offset from UTC, or else in UTC."""
    if keeps_to_wall_clock(local, local - offsets):
        return styled(local, between)
    kept = 0 if np.ptp(offsets) else int(offsets[0])
    hours, minutes = divmod(abs(kept) // (60 * SECOND), 60)
    style = f"%Y-%m-%d{between}%H:%M:%S%.f{'-' if kept < 0 else '+'}{hours:02}:{minutes:02}"
    return Times(local + kept - offsets, style, "UTC", kept)


def shown(times: Times) -> pl.Series:
    """As a column of a file."""
    if not times.dated:
        return pl.Series(times.values)
    if times.style == "duration":
        return pl.Series(times.values / SECOND)
    stamps = pl.Series(times.values.astype("datetime64[us]"))
    if times.style == "day":
        return stamps.dt.date()
    if times.style == "quarter":
        return stamps.dt.year().cast(pl.String) + "Q" + stamps.dt.quarter().cast(pl.String)
    return stamps.dt.to_string(_FORMATS.get(times.style, times.style))


def _minutes(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (60 * int(digits[:2]) + int(digits[2:])) * (-1 if zone[0] == "-" else 1)


def _tokens(text: str) -> list[str]:
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return [part for part in compact.groups() if part]
    text = re.sub(r"(?<=\d)(st|nd|rd|th|m(?=\d))", " ", text.lower())
    return [x for x in re.findall(r"q[1-4]|\d+|[^\W\d]+", text) if x[:3] not in WEEKDAYS]


def _day(text: str, day_first: bool) -> float:
    """Days since 1970, or NaN. A month or a quarter stands for its first day."""
    if not text:
        return 0
    words = _tokens(text)
    numbers = [word for word in words if word.isdecimal()]
    named = [_MONTHS.get(word[:3], 0) for word in words if not word.isdecimal()]
    if not numbers or len(named) > 1 or len(words) not in (2, 3):
        return np.nan
    year_first = len(numbers[0]) == 4
    year, rest = (numbers[0], numbers[1:]) if year_first else (numbers[-1], numbers[:-1])
    # With points between its parts, a date has the day first everywhere.
    rest = rest[::-1] if not year_first and (day_first or "." in text) else rest
    month, day = [*named, *map(int, rest), 1][:2]
    if len(year) != 4 and (len(year) != 2 or not named and len(words) == 2):
        return np.nan
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return (datetime.date(century + int(year), month, day) - datetime.date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return np.nan
