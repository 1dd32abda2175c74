"""Dates and times in their common spellings, as microseconds."""

import calendar
import datetime
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from .cells import MONTHS
from .source import Table

DAY = 86_400_000_000
_MONTHS = {name: i for i, name in enumerate(MONTHS, 1)}
_CLOCK = (
    r"(?i)^(?<day>.*?)(?:(?:^|T|,?\s+)(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?<half>[ap]m)?\s*(?<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?$"
)


class Dates(NamedTuple):
    """`style` is "quarter", "month", "day", "clock", or a format for dates with a time of day."""

    values: np.ndarray
    style: str

    def show(self, values: np.ndarray) -> pl.Series:
        stamps = pl.Series(values.astype("datetime64[us]"))
        if self.style == "day":
            return stamps.dt.date()
        if self.style == "quarter":
            return stamps.dt.year().cast(pl.String) + "Q" + stamps.dt.quarter().cast(pl.String)
        return stamps.dt.to_string(
            {"month": "%Y-%m", "clock": "%H:%M:%S%.f"}.get(self.style, self.style)
        )


def read_dates(table: Table, index: int, order: str | None) -> Dates:
    column = table.columns[index]
    if column.dtype in (pl.Date, pl.Datetime) and not getattr(column.dtype, "time_zone", None):
        return _styled(column.cast(pl.Datetime("us")).to_physical().to_numpy(), " ")
    cells = column.cast(pl.String).str.strip_chars()
    between = "T" if re.search(r"\dT\d", cells[0]) else " "
    if re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d[.\d]*$", cells[0]):
        stamps = cells.str.to_datetime(
            f"%Y-%m-%d{between}%H:%M:%S%.f", time_unit="us", strict=False
        )
        if not stamps.null_count():
            return _styled(stamps.to_physical().to_numpy(), between)
    distinct = cells.unique(maintain_order=True)
    codes = cells.replace_strict(distinct, np.arange(len(distinct))).to_numpy()

    def refuse(flags: np.ndarray, problem: str) -> None:
        if flags.any():
            raise table.error(index, int(flags[codes].argmax()), problem)

    parts = distinct.str.extract_groups(_CLOCK).struct.unnest()
    days = parts["day"].fill_null("?").unique(maintain_order=True)
    day_codes = parts["day"].fill_null("?").replace_strict(days, np.arange(len(days))).to_numpy()
    readings = [
        np.array([_day(text, first) for text in days], float)[day_codes]
        for first in ([order == "day-first"] if order else [True, False])
    ]
    readings.sort(key=lambda x: np.isnan(x).sum())
    refuse(np.isnan(readings[0]), "is not a date, or not in the order of the others")
    if not np.isnan(readings[-1]).any():
        refuse(
            readings[0] != readings[-1],
            "may have the day or the month first; give --dates day-first or month-first",
        )
    hour, minute, second = (
        parts[name].str.replace(",", ".").cast(pl.Float64).fill_null(0).to_numpy()
        for name in ("hour", "minute", "second")
    )
    half = parts["half"].str.to_lowercase().fill_null("").to_numpy()
    refuse(
        (hour > np.where(half == "", 24, 12)) | (minute > 59) | (second >= 61),
        "is not a time of day",
    )
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    clock = np.round(1e6 * (3600 * hour + 60 * minute + second)).astype(np.int64)
    values, zones = readings[0].astype(np.int64) * DAY + clock, parts["zone"]
    if zones.null_count() < len(zones):
        refuse(zones.is_null().to_numpy(), "has no time zone, but other times have")
        minutes = zones.replace_strict({zone: _minutes(zone) for zone in zones.unique()}).to_numpy()
        if np.ptp(minutes) and not np.ptp(
            clock
        ):  # one local time a day, across a change of the clocks
            return _styled(values[codes], between)
        kept = 0 if np.ptp(minutes) else int(minutes[0])
        zone = f"{'-' if kept < 0 else '+'}{abs(kept) // 60:02}:{abs(kept) % 60:02}"
        return Dates(
            (values + 60_000_000 * (kept - minutes))[codes], f"%Y-%m-%d{between}%H:%M:%S%.f{zone}"
        )
    if days.to_list() == [""]:
        return Dates(values[codes], "clock")
    if all(len(_tokens(text)) < 3 for text in days) and not clock.any():
        return Dates(values[codes], "quarter" if "q" in days[0].lower() else "month")
    return _styled(values[codes], between)


def _styled(values: np.ndarray, between: str) -> Dates:
    return Dates(values, f"%Y-%m-%d{between}%H:%M:%S%.f" if (values % DAY).any() else "day")


def _minutes(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (60 * int(digits[:2]) + int(digits[2:])) * (-1 if zone[0] == "-" else 1)


def _tokens(text: str) -> list[str]:
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return [part for part in compact.groups() if part]
    weekdays = {name[:3].lower() for name in calendar.day_name}
    words = re.findall(
        r"q[1-4]|\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th|m(?=\d))", " ", text.lower())
    )
    return [word for word in words if word[:3] not in weekdays]


def _day(text: str, day_first: bool) -> float:
    """Days since 1970, or NaN. A month or a quarter stands for its first day."""
    if not text:
        return 0
    words = _tokens(text)
    numbers = [word for word in words if word.isdecimal()]
    named = [
        3 * int(w[1]) - 2 if re.fullmatch(r"q\d", w) else _MONTHS.get(w[:3], 0)
        for w in words
        if not w.isdecimal()
    ]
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
