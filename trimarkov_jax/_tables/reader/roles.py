"""Which columns hold the times, the ids and the numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ..cells import FIRST_YEAR, ID_NAMES, LAST_YEAR, TIME_NAMES, is_date, normal
from ..options import Options
from .table import Table, cells_of, floats_of, value_flags, word_flags

PARTS = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mo", "mon", "mm"),
    "quarter": ("quarter", "qtr"),
    "week": ("week", "wk"),
    "day": ("day", "dy", "dd"),
    "day_of_year": ("doy", "day_of_year", "dayofyear", "yday"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "mn", "mi", "mm"),
    "second": ("second", "sec", "ss"),
}
_ROW_NAMES = {"", "index", "unnamed:_0", "rownames", "row.names", "...1", "_index_level_0_"}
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
    free = [i for i in range(len(table.names)) if i not in (*values, *inputs, *time, *series)]
    ids = [i for i in free if normal(table.names[i]) in ID_NAMES]
    times = [i for i in free if i not in ids and _could_be_time(table, i)]
    if options.series is None:
        series = _only(table, [i for i in ids if i not in table.keys], "--series")
    parts = (
        _find_time(table, times, [i for i in free if i not in ids], series)
        if options.time is None
        else _given_time(table, time)
    )
    if options.series is None:
        levels = [
            i
            for i in table.keys
            if i in free and i not in parts.values() and (i in ids or len(table.keys) > 1)
        ]
        series = _settle_ids(table, levels + series, parts)
    rest = [
        i
        for i in free
        if i not in {*ids, *times, *parts.values(), *series} and not _is_filler(table, i, parts)
    ]
    texts = [i for i in rest if _is_text(table, i, options.missing)]
    if options.series is None and not series and texts and (values or len(texts) < len(rest)):
        series = _ids_among(table, texts, parts, refuse=not values)
    if not values:
        values = [i for i in rest if i not in texts] or rest
        if left := [i for i in texts if i not in (*series, *values)]:
            table.note(f"text is left out: column {table.listed(left)}")
    if not values:
        raise ValueError(
            f"{table.label} has no column of numbers beside its times and ids; name one with --columns"
        )
    if len({table.names[i] for i in values}) < len(values):
        raise ValueError(
            f"{table.label} has several columns of one name: {', '.join(table.names[:30])}"
        )
    return Roles(parts, series, values, inputs)


def _only(table: Table, found: list[int], option: str) -> list[int]:
    if len(found) > 1:
        choices = " or ".join(repr(table.names[i]) for i in found[:5])
        raise ValueError(f"{table.label}: give {option}, which could be {choices}, or none")
    return found


def has_dates(column: pl.Series) -> bool:
    return (
        is_date((column[0] or "").strip())
        if column.dtype == pl.String
        else column.dtype.is_temporal()
    )


def _is_clock(column: pl.Series) -> bool:
    return (
        column.dtype == pl.Time
        or re.fullmatch(r"\s*\d\d?:\d\d[\d:.]*\s*([ap]m)?\s*", str(column[0]), re.I) is not None
    )


def _could_be_time(table: Table, index: int) -> bool:
    return normal(table.names[index]) in TIME_NAMES or has_dates(table.columns[index])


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
        raise ValueError(
            f"--time names more columns than a date has parts: {table.listed(columns)}"
        )
    return dict(zip(order, columns, strict=False))


def _find_time(
    table: Table, named: list[int], free: list[int], series: list[int]
) -> dict[str, int]:
    """`named` are those of the `free` columns that hold dates, or have the name of a time."""
    dated = [i for i in named if has_dates(table.columns[i])]
    days = [i for i in dated if not _is_clock(table.columns[i])]
    if len(days) == 1 and len(dated) <= 2:
        parts = dict(
            zip(("whole", "clock"), days + [i for i in dated if i not in days], strict=False)
        )
        finer = len(parts) == 1 and not _is_unique(table, [*series, *days])
        return parts | (_named_parts(table, free, dated=True) if finer else {})
    if not days and len(parts := _named_parts(table, free)) > 1:
        return parts | ({"clock": dated[0]} if len(dated) == 1 and "day" in parts else {})
    keys = [i for i in named if i in table.keys]
    if named:
        return {"whole": _only(table, keys or named, "--time")[0]}
    unnamed = 0 in free and (not table.named or normal(table.names[0]) in _ROW_NAMES)
    if unnamed and len(free) > 1 and _holds_years(table.columns[0]):
        return _from_years(table, free)
    return next(({"whole": i} for i in table.keys if _holds_years(table.columns[i])), {})


def _from_years(table: Table, free: list[int]) -> dict[str, int]:
    """Years in a first column with no name, and perhaps months and days after them."""
    years = floats_of(table.columns[0].drop_nulls())
    gaps = np.diff(np.unique(years))
    regular = (
        2 * np.count_nonzero(gaps < 1.3 * gaps.min()) > len(gaps) and not (np.diff(years) < 0).any()
    )
    if not table.named and not (regular and (gaps.min() in (1, 5, 10) or (years % 1).any())):
        return {}
    parts = {"year": 0}
    for index, (part, high) in enumerate((("month", 12), ("day", 31)), 1):
        if _is_unique(table, list(parts.values())) or index not in free[:-1]:
            break
        numbers = floats_of(table.columns[index].drop_nulls())
        if not ((numbers >= 1) & (numbers <= high) & (numbers % 1 == 0)).all():
            break
        parts[part] = index
    if not table.named and not _is_unique(table, list(parts.values())):
        return {}
    table.note(
        f"the times are in column {table.listed(list(parts.values()))}; --time none reads it as data"
    )
    return parts if len(parts) > 1 else {"whole": 0}


def _is_unique(table: Table, columns: Sequence[int]) -> bool:
    frame = pl.DataFrame({str(i): table.columns[i] for i in columns}).drop_nulls()
    return frame.n_unique() == frame.height


def _settle_ids(table: Table, ids: list[int], time: dict[str, int]) -> list[int]:
    """An id that never repeats numbers the rows, unless the rows share their times."""
    if len(ids) != 1 or len(column := table.columns[ids[0]].drop_nulls()) < 2:
        return ids
    if (
        column[0] == column[1]
        or not _is_unique(table, ids)
        or (time and not _is_unique(table, list(time.values())))
    ):
        return ids
    if not time and not (np.diff(floats_of(column)) == 1).all():
        raise _one_value_each(table, ids[0])
    table.note(
        f"column {table.listed(ids)} never repeats, so it is left out; --series takes it as the ids"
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
    if (
        (index == 0 and name in _ROW_NAMES)
        or index in table.keys
        or (not name and column.is_null().all())
    ):
        return True
    if "year" not in time:
        return False
    if name in PARTS["day_of_year"]:
        return True
    since = floats_of(column.drop_nulls()[:1000])
    years = floats_of(table.columns[time["year"]].filter(column.is_not_null())[:1000])
    return len(since) > 0 and bool(((years <= since) & (since <= years + 1)).all())


def _is_text(table: Table, index: int, missing: Sequence[str]) -> bool:
    """A column with one stray word among its numbers is not text, and that word is an error."""
    column = table.columns[index]
    if column.dtype != pl.String:
        return column.dtype.is_nested()
    cells = column.drop_nulls()
    if _REMARKS.search(normal(table.names[index])):
        return len(cells) == 0 or bool(word_flags(cells[:10_000], missing).any())
    if value_flags(cells[:100]).any() or value_flags(distinct := cells.unique()).any():
        return False
    return bool((word_flags(distinct, missing) & distinct.str.contains(r"\p{L}").to_numpy()).any())


def _ids_among(table: Table, texts: list[int], time: dict[str, int], refuse: bool) -> list[int]:
    """The column of text that tells apart the rows of one time. With no time, such a one is refused."""
    full = [
        i
        for i in texts
        if not _REMARKS.search(normal(table.names[i])) and (cells_of(table.columns[i]) != "").all()
    ]
    groups = [i for i in full if 1 < table.columns[i].n_unique() < len(table.columns[i])]
    if not time and groups and refuse:
        raise ValueError(
            f"{table.label}: column {table.listed(groups[:1])} may hold ids; name it with --series, "
            "or give --series none"
        )
    if (
        not time
        and refuse
        and full[:1] == [0]
        and 1 < len(table.columns[0]) == table.columns[0].n_unique()
    ):
        raise _one_value_each(table, 0)
    if not time or not groups or _is_unique(table, list(time.values())):
        return []
    found = [i for i in groups if _is_unique(table, [i, *time.values()])][:1]
    if found:
        table.note(
            f"column {table.listed(found)} tells the series apart, and is taken as their ids"
        )
    return found
