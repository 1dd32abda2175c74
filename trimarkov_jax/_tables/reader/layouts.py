"""Tables with their times across the columns, turned into ones with a row for each time."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from ..cells import ID_NAMES, TIME_NAMES, is_word, normal, step_in_name, time_in_name
from ..options import Options
from ..stack import unused
from .roles import PARTS, has_dates, is_unique
from .table import Table, absent_flags, cells_of, check_size

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_IN_YEAR = {
    "month": [(name[:3], name[:4], name) for name in _MONTH_NAMES.split()],
    "quarter": [(f"q{i}", f"qtr{i}") for i in range(1, 5)],
}


def by_time(table: Table, options: Options) -> tuple[Table, Options]:
    """The table, and the options that read it."""
    asked = options.across == "times"
    if options.across == "series" or (not asked and (options.columns or options.inputs)):
        return table, options
    if asked and options.inputs:
        raise ValueError("--inputs needs a row for each time, and does not go with --across times")
    found = _year_in_each_row(table, options) or _series_in_each_row(table, options)
    return found or (table, options)


def _year_in_each_row(table: Table, options: Options) -> tuple[Table, Options] | None:
    names = [normal(name).rstrip(".") for name in table.names]
    found = {
        part: [i for own in spellings for i, name in enumerate(names) if name in own]
        for part, spellings in _IN_YEAR.items()
    }
    part = next((part for part in found if len(found[part]) == len(_IN_YEAR[part])), None)
    if part is None:
        return None
    columns = found[part]
    named = [i for i, name in enumerate(names) if name in PARTS["year"]]
    years = table.find("--time", options.time or ()) or named
    years = years or [0] * (names[0] in ("", "time", "date"))
    if not years or options.time == () or has_dates(table.columns[years[0]]):
        return None
    ids = _id_columns(table, options, [])
    used = {*columns, *years, *named, *ids}
    table.leave_out(sorted({*range(len(names))} - used), f"only the {part}s are read, not")
    steps = [str(i + 1) for i in range(len(columns))]
    long = _melted(table, [*ids, years[0]], columns, part, steps)
    long = long._replace(names=[*long.names[: len(ids)], "year", *long.names[-2:]], ragged=True)
    series = tuple(long.names[: len(ids)])
    return long, options._replace(time=("year", part), series=series, columns=(long.names[-1],))


def _series_in_each_row(table: Table, options: Options) -> tuple[Table, Options] | None:
    asked, everything = options.across == "times", range(len(table.names))
    if not asked and (options.time or options.series == ()):
        return None
    headings = [time_in_name(x) or step_in_name(x) for x in table.names]
    if not asked and sum(map(bool, headings)) < 2:
        return None
    texts = [i for i in everything if not time_in_name(table.names[i])]
    texts = [i for i in texts if _holds_labels(table.columns[i], options)]
    ids = _id_columns(table, options, texts)
    free = [i for i in everything if i not in (*ids, *texts, *table.keys)]
    if options.columns:
        free = table.find("--columns", options.columns)
    dated = {i: time for i in free if (time := time_in_name(table.names[i]))}
    counted = {i: step for i in free if (step := step_in_name(table.names[i]))}
    timed = any(
        has_dates(table.columns[i]) or normal(table.names[i]) in TIME_NAMES
        for i in {*everything} - {*dated, *counted}
    )
    unique = bool(ids) and is_unique(table, ids)
    labelled = any(i in texts for i in ids)
    if len(dated) >= 2 and (asked or (not timed and (unique or not ids))):
        across, name = dated, "year" if all(len(x) == 4 for x in dated.values()) else "time"
    elif len(counted) >= 2 and (asked or (not timed and unique and labelled and len(counted) > 2)):
        across, name = dict(zip(counted, map(str, itertools.count()), strict=False)), "step"
    elif asked:
        kept = [i for i in free if table.names[i] or table.columns[i].is_not_null().any()]
        across, name = dict(zip(kept, map(str, itertools.count()), strict=False)), "step"
    elif len(counted) > 2 and unique and not timed and len(table.columns[0]) > 1:
        raise table.refusal(
            "a row may be a series or a step; give --across times or --across series"
        )
    else:
        return None
    if not across:
        raise ValueError(f"{table.label} has no column of numbers")
    left = sorted({*free, *texts} - {*across, *ids})
    table.leave_out(left, "only the ids and the columns with a time in their name are read, not")
    if not ids:
        numbers = pl.Series(np.arange(len(table.columns[0])))
        table = table._replace(names=[*table.names, "series"], columns=[*table.columns, numbers])
        ids = [len(table.names) - 1]
    table = _without_empty_series(table, ids, list(across))
    long = _melted(table, ids, list(across), name, list(across.values()))
    *series, time, value = long.names
    options = options._replace(time=(time,), series=tuple(series), columns=(value,))
    return long._replace(ragged=name == "step"), options


def _holds_labels(column: pl.Series, options: Options) -> bool:
    cells = [x.strip() for x in column.drop_nulls()[:20]] if column.dtype == pl.String else []
    words = [x for x in cells if is_word(x) and x not in options.missing and re.search(r"\w", x)]
    return 2 * len(words) > len(cells)


def _id_columns(table: Table, options: Options, texts: Sequence[int]) -> list[int]:
    """Those named; or the first of text that tells the rows apart; or all of text that vary."""
    if options.series is not None:
        return table.find("--series", options.series)
    named = [i for i, name in enumerate(table.names) if normal(name) in ID_NAMES]
    candidates = [*named, *texts, *(i for i in table.keys if texts or not named)]
    counts = {i: table.columns[i].drop_nulls().n_unique() for i in candidates}
    unique = [i for i in candidates if counts[i] == table.columns[i].count()]
    return unique[:1] or [i for i in dict.fromkeys(candidates) if counts[i] > 1 or i in named]


def _without_empty_series(table: Table, ids: list[int], across: list[int]) -> Table:
    filled = np.zeros(len(table.columns[0]), bool)
    for i in across:
        filled |= ~absent_flags(table.columns[i])
        if filled.all():
            return table
    labels = cells_of(table.columns[ids[0]]).filter(~filled)
    if len(labels := labels.filter(labels != "")):
        table.note(f"{len(labels):,} series with no value are left out, such as {labels[0]!r}")
    return table.with_rows(np.flatnonzero(filled)) if filled.any() else table


def _melted(table: Table, keys: list[int], across: list[int], name: str, times: list[str]) -> Table:
    """The keys, the time and the value of each cell, column after column."""
    height = len(table.columns[0])
    check_size(height, len(across))
    rows = np.tile(np.arange(height), len(across))
    names = [table.names[i] or "series" for i in keys]
    names += [unused(name, names), unused("value", names)]
    cells = [table.columns[i] for i in across]
    numeric = all(x.dtype.is_numeric() or x.dtype == pl.Null for x in cells)
    values = pl.concat([x.cast(pl.Float64 if numeric else pl.String) for x in cells])
    time = pl.Series(times).gather(np.repeat(np.arange(len(across)), height))
    filled = pl.DataFrame({str(i): table.cells(i) != "" for i in keys}).max_horizontal()

    def line(row: int) -> str:
        return f"{table.line(row % height)}, under {table.names[across[row // height]]!r}"

    columns = [*(table.columns[i].gather(rows) for i in keys), time, values]
    long = table._replace(names=names, columns=columns, line=line, keys=(), epoch=None)
    kept = filled.to_numpy()[rows] | (cells_of(values) != "").to_numpy()
    return long if kept.all() else long.with_rows(np.flatnonzero(kept))
