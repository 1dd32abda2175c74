"""Which columns hold the times, the ids and the numbers."""

import re
from argparse import Namespace
from typing import NamedTuple

import polars as pl

from .cells import is_missing, is_value, normal
from .source import Table

_TIMES = {
    "time",
    "date",
    "datetime",
    "date_time",
    "timestamp",
    "ds",
    "year",
    "quarter",
    "month",
    "week",
    "day",
    "period",
    "step",
    "t",
}
_ROW_NUMBERS = {"", "index", "unnamed:_0"}
_IDS = {"id", "series", "series_id", "unique_id"}


class Roles(NamedTuple):
    time: int | None
    series: int | None
    values: list[int]


def named(arguments: Namespace) -> list[str]:
    """The columns that the options name."""
    single = [name for name in (arguments.time, arguments.series) if name not in (None, "none")]
    return single + (arguments.columns.split(",") if arguments.columns else [])


def assign(table: Table, arguments: Namespace) -> Roles:
    values = (
        [table.find("--columns", name) for name in arguments.columns.split(",")]
        if arguments.columns
        else []
    )
    time, series = (
        None if name in (None, "none") else table.find(option, name)
        for option, name in (("--time", arguments.time), ("--series", arguments.series))
    )
    names = {
        i: normal(name) for i, name in enumerate(table.names) if i not in (time, series, *values)
    }
    ids = [i for i, name in names.items() if name in _IDS]
    dated = [i for i in names if i not in ids and _has_dates(table.columns[i])]
    times = [i for i, name in names.items() if name in _TIMES or i in dated]
    numbering = [i for i, name in names.items() if name in _ROW_NUMBERS and i == 0]
    if arguments.series is None:
        series = _only(table, ids, "--series")
    if arguments.time is None:
        time = _only(table, times, "--time")
    unused = [i for i, name in names.items() if not name and table.columns[i].is_null().all()]
    values = values or [i for i in names if i not in {*ids, *times, *numbering, *unused}]
    if not values:
        raise ValueError(
            f"{table.label} has no column of numbers beside its times and ids; name one with --columns"
        )
    if len({time, series, *values} - {None}) < len(values) + (time is not None) + (
        series is not None
    ):
        raise ValueError("--columns, --time and --series must name different columns")
    if len({table.names[i] for i in values}) < len(values):
        raise ValueError(
            f"{table.label} has several columns of one name: {', '.join(table.names[:30])}"
        )
    return Roles(time, series, values)


def _only(table: Table, found: list[int], option: str) -> int | None:
    if len(found) > 1:
        choices = " or ".join(repr(table.names[i]) for i in found[:5])
        raise ValueError(f"{table.label}: give {option}, which could be {choices}, or none")
    return found[0] if found else None


def _has_dates(column: pl.Series) -> bool:
    if column.dtype != pl.String:
        return column.dtype.is_temporal()
    cell = (column[0] or "").strip()
    shaped = re.search(r"\d[-/:]\d|\d\d?\.\d\d?\.\d|[a-df-z]", cell, re.I)
    return shaped is not None and is_value(cell) and not is_missing(cell)
