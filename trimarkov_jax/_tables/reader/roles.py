"""Which columns hold the times, the ids and the numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ..cells import FIRST_YEAR, ID_NAMES, LAST_YEAR, TIME_NAMES, is_date, is_value, normal
from ..options import Options
from .table import Table, floats_of, value_flags, word_flags

PARTS = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mo", "mon", "mm"),
    "quarter": ("quarter", "qtr"),
    "week": ("week", "wk"),
    "day": ("day", "dy", "dd"),
    "day_of_year": ("doy", "day_of_year", "dayofyear", "yday"),
    "hour": ("hour", "hr", "hh", "hour_ending", "time"),
    "minute": ("minute", "mn", "mi", "mm"),
    "second": ("second", "sec", "ss"),
}
_ROW_NAMES = {"", "index", "unnamed:_0", "rownames", "row.names", "...1", "_index_level_0_"}
_COUNTERS = {*_ROW_NAMES, *"# no nr n° num number row obs instant idx record rank".split()}  # noqa: SIM905
_RELEASE = re.compile(r"(^|_)(last_?)?(updated?|modified|released?|vintage|extracted)(_|$)")
_REMARKS = re.compile(r"(^|_)(remarks?|notes?|comments?|flags?|status|description|annotations?)$")


class Roles(NamedTuple):
    """`time` has the column of the "whole" time, or those of its `PARTS` and of a "clock"."""

    time: dict[str, int]
    series: list[int]
    values: list[int]
    inputs: list[int]


def assign(table: Table, options: Options) -> Roles:
    values, inputs, time, series = (
        table.find(f"--{option}", getattr(options, option) or ())
        for option in ("columns", "inputs", "time", "series")
    )
    if len({*values, *inputs, *time, *series}) < len([*values, *inputs, *time, *series]):
        raise ValueError("--columns, --inputs, --time and --series must name different columns")
    free = sorted({*range(len(table.names))} - {*values, *inputs, *time, *series})
    ids = [i for i in free if normal(table.names[i]) in ID_NAMES]
    times = [i for i in free if i not in ids and _could_be_time(table, i)]
    if options.series is None:
        series = _only(table, [i for i in ids if i not in table.keys], "--series")
    if options.time is None:
        parts = _find_time(table, times, [i for i in free if i not in ids], series)
    else:
        parts = _given_time(table, time)
    if options.series is None:
        levels = [i for i in table.keys if i in free and i not in parts.values()]
        levels = [i for i in levels if i in ids or table.keys[1:]]
        series = _settle_ids(table, levels + series, parts)
    taken = {*ids, *times, *parts.values(), *series}
    rest = [i for i in free if i not in taken and not _is_filler(table, i, parts)]
    # In SDMX, all but the observation is a dimension or an attribute.
    observed = [i for i in (values or rest) if normal(table.names[i]) == "obs_value"]
    texts = [i for i in rest if i not in observed and (observed or is_text(table, i, options))]
    if options.series is None and not series and texts and (values or len(texts) < len(rest)):
        series = _ids_among(table, texts, parts, refuse=not values)
    if not values:
        values = sorted({*rest} - {*texts}) or rest
        values = [i for i in values if not _counts_rows(table, i, bool(parts))] or values
        left = {*free} - {*values, *series, *parts.values(), *ids}
        table.leave_out(sorted(left & {*texts}), "text is left out")
        table.leave_out(sorted(left - {*texts}), "what only numbers or dates the rows is left out")
    if not values:
        raise table.refusal("it has no column of numbers but its times and ids; give --columns")
    if len({table.names[i] for i in values}) < len(values):
        raise table.refusal(f"it has several columns of one name: {', '.join(table.names[:30])}")
    return Roles(parts, series, values, inputs)


def _counts_rows(table: Table, index: int, has_times: bool) -> bool:
    """It goes up by one from 0 or 1. Without such a name, it takes a dozen rows and times to show that."""
    column, is_named = table.columns[index], normal(table.names[index]).strip(".") in _COUNTERS
    if not is_named and not (has_times and len(column) >= 12 and str(column[0]) in ("0", "1")):
        return False
    numbers = floats_of(column.drop_nulls())
    numbers = np.unique(numbers) if is_named else numbers
    return len(numbers) > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _only(table: Table, found: list[int], option: str) -> list[int]:
    if len(found) > 1:
        choices = " or ".join(repr(table.names[i]) for i in found[:5])
        raise ValueError(f"{table.label}: give {option}, which could be {choices}, or none")
    return found


def has_dates(column: pl.Series) -> bool:
    is_text = column.dtype == pl.String
    return is_date((column[0] or "").strip()) if is_text else column.dtype.is_temporal()


def _is_clock(column: pl.Series) -> bool:
    """With points, 06.00.00 is told from a date by a minute of zero."""
    cells = [str(x).strip() for x in column[:100]]
    pointed = re.fullmatch(r"\d\d?\.\d\d\.\d\d", cells[0]) and any(".00." in x for x in cells)
    return bool(pointed or re.fullmatch(r"\d\d?:\d\d[\d:.]*\s*([ap]m)?", cells[0], re.I))


def _could_be_time(table: Table, index: int) -> bool:
    """A `T` that goes up and down by uneven steps is a temperature."""
    name, column = normal(table.names[index]), table.columns[index]
    if has_dates(column):
        return True
    if name != "t" or len(steps := np.diff(floats_of(column.drop_nulls()))) < 3:
        return name in TIME_NAMES
    if table.names[index] == "T" and any(map(has_dates, table.columns[:20])):
        return False
    return bool(max((steps >= 0).mean(), (steps <= 0).mean()) > 0.8 or table.names[index] == "t")


def _holds_years(column: pl.Series) -> bool:
    years = floats_of(column.drop_nulls())
    return len(years) > 1 and bool(FIRST_YEAR <= years.min() < years.max() <= LAST_YEAR)


def _named_parts(table: Table, columns: Sequence[int], dated: bool = False) -> dict[str, int]:
    """The parts of a date by their names. Each needs the one above it, so a lone `mm` stays data."""
    names, parts = {i: normal(table.names[i]) for i in columns}, {}

    def take(part: str) -> bool:
        found = [i for i, name in names.items() if name in PARTS[part] and i not in parts.values()]
        parts.update(zip([part], found, strict=False))
        return bool(found)

    if not dated and take("year"):
        if take("month"):
            dated = take("day")
        elif not take("quarter") and not take("week"):
            dated = take("day_of_year") or take("day")
    for part in ("hour", "minute", "second") if dated else ():
        if not take(part):
            break
    return parts


def _given_time(table: Table, columns: list[int]) -> dict[str, int]:
    if len(columns) < 2:
        return {"whole": columns[0]} if columns else {}
    if has_dates(table.columns[columns[0]]):
        rest = ["clock"] if _is_clock(table.columns[columns[1]]) else ["hour", "minute", "second"]
        order = ["whole", *rest]
    elif len(named := _named_parts(table, columns)) == len(columns):
        return named
    else:
        order = ["year", "month", "day", "hour", "minute", "second"]
    if len(columns) > len(order):
        raise ValueError(f"--time names more columns than a date has parts: {len(columns)}")
    return dict(zip(order, columns, strict=False))


def _find_time(
    table: Table, named: list[int], free: list[int], series: list[int]
) -> dict[str, int]:
    """`named` are those of the `free` columns that hold dates, or have the name of a time."""
    # The date of a release says nothing of the row.
    named = [i for i in named if not _RELEASE.search(normal(table.names[i]))] or named
    dated = [i for i in named if has_dates(table.columns[i])]
    days = [i for i in dated if not _is_clock(table.columns[i])]
    if len(days) == 1 and len(dated) <= 2:
        parts = {"whole": days[0]} | dict(zip(["clock"], {*dated} - {*days}, strict=False))
        if len(parts) > 1 or is_unique(table, [*series, *days]):
            return parts
        return parts | _named_parts(table, [i for i in free if i not in days], dated=True)
    if not days and len(parts := _named_parts(table, [i for i in free if i not in dated])) > 1:
        return parts | ({"clock": dated[0]} if len(dated) == 1 and "day" in parts else {})
    keys = [i for i in named if i in table.keys]
    if named:
        return {"whole": _only(table, keys or named, "--time")[0]}
    if 0 in free and any(has_dates(table.columns[0][i:]) for i in (len(table.columns[0]) // 2, -1)):
        return {"whole": 0}  # years, with quarters or months below them
    unnamed = 0 in free and (not table.named or normal(table.names[0]) in _ROW_NAMES)
    if unnamed and len(free) > 1 and _holds_years(table.columns[0]):
        return _from_years(table, free)
    return next(({"whole": i} for i in table.keys if _holds_years(table.columns[i])), {})


def _from_years(table: Table, free: list[int]) -> dict[str, int]:
    """Years in a first column with no name, and perhaps months and days after them."""
    years = floats_of(table.columns[0].drop_nulls())
    gaps = np.diff(np.unique(years))
    regular = (gaps < 1.3 * gaps.min()).mean() > 0.5 and not (np.diff(years) < 0).any()
    if not table.named and not (regular and (gaps.min() in (1, 5, 10) or (years % 1).any())):
        return {}
    parts = {"year": 0}
    for index, (part, high) in enumerate((("month", 12), ("day", 31)), 1):
        if is_unique(table, list(parts.values())) or index not in free[:-1]:
            break
        numbers = floats_of(table.columns[index].drop_nulls())
        if not ((numbers >= 1) & (numbers <= high) & (numbers % 1 == 0)).all():
            break
        parts[part] = index
    if not table.named and not is_unique(table, list(parts.values())):
        return {}
    listed = table.listed(list(parts.values()))
    table.note(f"the times are in column {listed}; --time none reads it as data")
    return parts if len(parts) > 1 else {"whole": 0}


def is_unique(table: Table, columns: Sequence[int]) -> bool:
    frame = table.frame(columns).drop_nulls()
    return frame.n_unique() == frame.height


def _settle_ids(table: Table, ids: list[int], time: dict[str, int]) -> list[int]:
    """An id that never repeats numbers the rows, unless the rows share their times."""
    if len(ids) != 1 or len(column := table.columns[ids[0]].drop_nulls()) < 2:
        return ids
    if not is_unique(table, ids) or (time and not is_unique(table, list(time.values()))):
        return ids
    if not time and not (np.diff(floats_of(column)) == 1).all():
        raise _one_value_each(table, ids[0])
    table.note(
        f"column {table.listed(ids)} never repeats, so it is left out; --series makes it ids"
    )
    return []


def _one_value_each(table: Table, index: int) -> ValueError:
    return ValueError(
        f"{table.label}: column {table.listed([index])} never repeats, so each series would have one "
        "value; give --across times if each row is a series, or --series none if each is a step"
    )


def _is_filler(table: Table, index: int, time: dict[str, int]) -> bool:
    """Row names, an empty column with no name, or the date again as a year with a fraction."""
    name, column = normal(table.names[index]), table.columns[index]
    is_empty = not name and column.is_null().all()
    if is_empty or (index == 0 and name in _ROW_NAMES) or index in table.keys:
        return True
    if "year" not in time:
        return False
    if name in PARTS["day_of_year"]:
        return True
    since = floats_of(column.drop_nulls()[:1000])
    years = floats_of(table.columns[time["year"]].filter(column.is_not_null())[:1000])
    return len(since) > 0 and bool(((years <= since) & (since <= years + 1)).all())


def is_text(table: Table, index: int, options: Options) -> bool:
    """A column with one stray word among its numbers is not text, and that word is an error."""
    column, missing = table.columns[index], options.missing
    if column.dtype != pl.String:
        return column.dtype.is_nested()
    if _REMARKS.search(normal(table.names[index])):
        return not column.count() or bool(word_flags(column.drop_nulls()[:10_000], missing).any())
    if is_value(column[0] or "") or value_flags(distinct := column.drop_nulls().unique()).any():
        return False
    return bool((word_flags(distinct, missing) & distinct.str.contains(r"\p{L}").to_numpy()).any())


def _ids_among(table: Table, texts: list[int], time: dict[str, int], refuse: bool) -> list[int]:
    """The column of text that tells apart the rows of one time. With no time, such a one is refused."""
    full = [i for i in texts if not _REMARKS.search(normal(table.names[i]))]
    is_blank = table.cells(next(iter(time.values()))) == "" if time else False
    full = [i for i in full if ((table.cells(i) != "") | is_blank).all()]
    groups = [i for i in full if 1 < table.columns[i].n_unique() < len(table.columns[i])]
    if not time and groups and refuse:
        advice = "name it with --series, or give --series none"
        raise table.refusal(f"column {table.listed(groups[:1])} may hold ids; {advice}")
    if not time and refuse and 0 in full and len(table.columns[0]) > 1 and is_unique(table, [0]):
        raise _one_value_each(table, 0)
    if not time or not groups or is_unique(table, list(time.values())):
        return []
    if not is_unique(table, [*groups, *time.values()]):
        return []
    for i in groups[::-1]:  # the fewest that do
        if is_unique(table, [*{*groups} - {i}, *time.values()]):
            groups.remove(i)
    table.note(f"column {table.listed(groups)} tells the series apart, and is taken as their ids")
    return groups
