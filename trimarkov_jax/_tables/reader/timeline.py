"""The time of each row: from one column or from several, and across a change of the clocks."""

import contextlib
import re
from functools import partial

import numpy as np
import polars as pl

from ..cells import MONTHS, normal
from ..options import Options
from ..times import DAY, HOUR, SECOND, Times, months_of
from .dates import read_dates, styled, zoned
from .numbers import read_numbers
from .short_dates import STEP_NAMES, from_months, from_numbers, from_weeks
from .table import Table, cells_of, floats_of

_PERIODS = {
    "year": r"\d{4}",
    "quarter": r"\d{4}\W?q[1-4]|q[1-4]\W?\d{4}",
    "month": r"\d{4}(\W?[a-z]{3,9}|\W?m\d\d?|[-/]\d\d?)|[a-z]{3,9}\W\d{4}",
}
_NIGHT = (23, 0, 1, 2, 3)
"""The hours that a change of the clocks may repeat."""


def of_one_length(table: Table, parts: dict[str, int], options: Options) -> Table:
    """Where years, quarters and months share a column, the rows of those that `every` asks for."""
    if list(parts) != ["whole"] or table.columns[parts["whole"]].dtype != pl.String:
        return table
    cells = cells_of(table.columns[parts["whole"]])
    kinds = {kind: cells.str.contains(f"(?i)^({x})$").to_numpy() for kind, x in _PERIODS.items()}
    kinds = {kind: rows for kind, rows in kinds.items() if rows.any()}
    if len(kinds) < 2 or sum(rows.sum() for rows in kinds.values()) < len(cells):
        return table
    if options.every not in kinds:
        choices = " or ".join(f"--every {kind}" for kind in kinds)
        raise table.refusal(f"it has periods of several lengths in one column; give {choices}")
    table.note(f"only the {options.every}s are read, of {', '.join(x + 's' for x in kinds)}")
    return table.with_rows(np.flatnonzero(kinds[options.every]))


def read_times(table: Table, parts: dict[str, int], options: Options) -> Times:
    """`parts` has the column of the whole time, or those of its parts, by the names of `roles.PARTS`."""
    for index in parts.values():
        table.refuse(index, table.columns[index].is_null().to_numpy(), "is not a time")
    if "whole" not in parts:
        times = _from_calendar(table, parts)
    else:
        times = _from_column(table, parts["whole"], options)
    units = {"hour": (HOUR, 24), "minute": (60 * SECOND, 59), "second": (SECOND, 60)}
    if not parts.keys() & {"clock", *units}:
        return times
    if not times.dated:
        raise table.error(parts["whole"], 0, "is not a date, so no time of day can be added to it")
    clock = 0
    if (index := parts.get("clock")) is not None:
        cells = table.cells(index).str.replace(r"^(\d+)\.(\d+)\.", "$1:$2:")
        clock = read_dates(table._replace(columns=[cells] * (index + 1)), index, options).values
    for name in parts.keys() & units:
        clock = clock + units[name][0] * _whole(table, parts[name], 0, units[name][1], name)
    return styled(times.values + clock)


def _from_column(table: Table, index: int, options: Options) -> Times:
    column = table.columns[index]
    first = str(column[0]).strip()
    if column.dtype.is_temporal() or not (column.dtype.is_numeric() or _is_number(first)):
        return read_dates(table, index, options)
    whole = column if column.dtype.is_integer() else cells_of(column).cast(pl.Int64, strict=False)
    if whole.null_count():
        (values,) = read_numbers(table, [index], options._replace(missing=()))
        table.refuse(index, np.isnan(values), "is not a time")
        exact = not (values % 1).any() and abs(values).max() <= 2**53
        values = values.astype(np.int64) if exact else values
    else:
        values = whole.cast(pl.Int64).to_numpy()
    if (dates := from_numbers(table, index, values, options)) is not None:
        return dates
    if re.fullmatch(r"(18|19|20).{6}", first) and normal(table.names[index]) not in STEP_NAMES:
        with contextlib.suppress(ValueError):  # such as 20240131
            return read_dates(table, index, options)
    return Times(values)


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text) is not None


def _whole(table: Table, index: int, low: int, high: int, part: str) -> np.ndarray:
    column = table.columns[index]
    if column.dtype == pl.String and part in ("month", "quarter", "week"):
        column = cells_of(column).str.to_lowercase().str.replace(r"^[mqw](\d)", "$1")
        column = column.str.replace(r"^([a-z]{3})[a-z]*\.?$", "$1").replace(MONTHS, range(1, 13))
    values = floats_of(column)
    valid = (values >= low) & (values <= high) & (values % 1 == 0)
    table.refuse(index, ~valid, f"is not a valid {part.replace('_', ' ')}")
    return values.astype(np.int64)


def _from_calendar(table: Table, parts: dict[str, int]) -> Times:
    def numbers(part: str, high: int) -> np.ndarray:
        return _whole(table, parts[part], 1, high, part)

    years = _whole(table, parts["year"], 0, 9999, "year")
    years = years + np.where(years < 69, 2000, 1900) if years.max() < 100 else years
    if "week" in parts:
        return from_weeks(years, numbers("week", 53), partial(table.refuse, parts["week"]))
    if "quarter" in parts:
        return from_months(years, 3 * numbers("quarter", 4) - 2, "quarter")
    of_year = "month" not in parts
    starts = from_months(years, np.ones_like(years) if of_year else numbers("month", 12))
    if (day := parts.get("day", parts.get("day_of_year"))) is None:
        return starts
    values = starts.values + DAY * (_whole(table, day, 1, 366, "day") - 1)
    period = "datetime64[Y]" if of_year else "datetime64[M]"
    outside = months_of(values).astype(period) != months_of(starts.values).astype(period)
    table.refuse(day, outside, "is not a day of that year or month")
    return Times(values, "day")


def second_pass(times: Times, series: np.ndarray) -> np.ndarray:
    """Which rows are in the second pass of an hour that the clocks repeat. All False if any other is."""
    flags = np.zeros(len(series), bool)
    if "%H" not in times.style or times.zone is not None:
        return flags
    frame = pl.DataFrame({"series": series, "time": times.values})
    newest_first = 2 * np.count_nonzero(np.diff(times.values) < 0) > len(series)
    frame = frame.reverse() if newest_first else frame
    time, hour = pl.col("time"), pl.col("time") // HOUR
    is_past = (time <= time.cum_max().shift()).over("series", hour)
    frame = frame.with_columns(again=is_past.fill_null(False))
    again = frame.filter("again").select("series", hour).unique().sort("series", "time")
    months_apart = (again["time"].diff() > 24 * 150) | (again["series"].diff() != 0)
    if not (again["time"] % 24).is_in(_NIGHT).all() or not months_apart.all():
        return flags
    return frame["again"].to_numpy()[:: -1 if newest_first else 1]


def in_zone(table: Table, index: int, times: Times, again: np.ndarray, zone: str) -> Times:
    """Local times as those of a zone. `again` flags the second pass of a repeated hour."""
    if "%H" not in times.style and times.style != "day":
        raise table.error(index, 0, "is not a date, so --zone does not apply")
    stamps = pl.Series(times.typed())
    try:
        if times.zone is not None:
            own = times.zone if times.offset is None else "UTC"
            stamps = stamps.dt.replace_time_zone(own).dt.convert_time_zone(zone)
        else:
            which = pl.Series(again).replace_strict({False: "earliest", True: "latest"})
            stamps = stamps.dt.replace_time_zone(zone, ambiguous=which, non_existent="null")
    except pl.exceptions.PolarsError:
        raise ValueError(f"--zone {zone!r} is not known; give one such as Europe/Paris") from None
    table.refuse(index, stamps.is_null().to_numpy(), f"is skipped by the clocks of {zone}")
    return zoned(stamps, "T" if "dT" in times.style else " ")
