"""Which of the first rows of a text file names its columns, among titles, units and comments."""

import csv
import re
from typing import NamedTuple

import numpy as np

from ..cells import TIME_NAMES, is_date, is_key, is_missing, is_value, is_word, normal, time_in_name

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""

_UNIT = re.compile(
    r".*[/°%\[(²³µ$€£¥].*|deg\w*|[kcmn]?(m|g|s|l|w|j|v|a|pa|hz|bar)\^?-?\d?|hpa|[kmg]wh?|pp[mbt]v?|utc|gmt"
    r"|[cfk]|min|sec|hr?|mo|dy|yr|ft|in|cfs|mph|kts?|knots|usd|eur|gbp|percent|units?|psu|ntu|\d+[sdn]"
    r"|y+-?m+-?d+.*|(kilo|milli)?met(er|re)s?|celsius|kelvin|seconds",
    re.I,
)
_DETAIL = re.compile(r"\b(unit|freq|source|type|code|id\b|note|desc|adjust|scale)", re.I)
_PROSE = frozenset("by for from in is made of on the this to up was were with and are data".split())  # noqa: SIM905


class Header(NamedTuple):
    """`skipped` lines come before the data. `named` is False if the names are only numbers of ours."""

    names: list[str]
    skipped: int
    named: bool = True
    details: tuple[str, ...] = ()
    """What the rows of metadata between the names and the data start with."""


def find(
    rows: list[Row], comments: list[str], width: int, delimiter: str, wanted: list[str]
) -> Header:
    """`wanted` are names that the header must have, which helps to find it."""
    names, data = _by_names(rows, wanted) or _by_shape(rows, width)
    usual = None if names is None else _with_rows_below(rows, names, width if wanted else 0)
    if (found := _over_metadata(rows, width, usual) or usual) is not None:
        return found
    skipped = rows[data][0] - 1
    if data and _lacks_row_names(rows[data - 1][1], [cells for _, cells in rows[data:]]):
        return Header(["", *rows[data - 1][1]], skipped)
    if (commented := _in_comments(comments, width, delimiter, wanted)) is not None:
        return Header(commented, skipped)
    return Header([str(i) for i in range(width)], skipped, False)


def _over_metadata(rows: list[Row], width: int, usual: Header | None) -> Header | None:
    """Where the first column holds times, the rows above them that start with a word are no data."""
    timed = [time_in_name(cells[0]) is not None for _, cells in rows]
    first = timed.index(True) if any(timed) else 0
    if not first or 2 * sum(timed[first:]) <= len(timed[first:]) or width < 2:
        return None
    full = [(n, x) for n, x in rows[:first] if len(x) == width and all(x[1:]) and _only_names(x)]
    below = [cells for line, cells in rows[:first] if line > (usual.skipped if usual else 0)]
    has_details = any(map(any, below)) or (len(full) > 1 and _DETAIL.search(full[-1][1][0]))
    if not full or not has_details or any(re.match(r"\W*\d", x[0]) for x in below):
        return None
    keyed = [row for row in full if normal(row[1][0]) in TIME_NAMES]
    last = full[-1][1]
    adjoins = full[-1] == rows[first - 1] and not (_has_units(last) or _DETAIL.search(last[0]))
    line, names = keyed[0] if keyed else full[-1 if adjoins else 0]
    after = [cells for number, cells in rows[:first] if number > line]
    # The first name labels its row, as the others do theirs, unless those are short rows of units.
    if not keyed and not adjoins and not all(len(x) < width and _has_units(x) for x in after):
        names = ["time", *names[1:]]
    return Header(names, rows[first][0] - 1, True, tuple(repr(cells[0]) for cells in after))


def _has_all(cells: list[str], wanted: list[str]) -> bool:
    return set() < {*map(normal, wanted)} <= {*map(normal, cells)} and any(map(is_word, cells))


def _by_names(rows: list[Row], wanted: list[str]) -> tuple[int, int] | None:
    for i, (_, cells) in enumerate(rows[:50]):
        if _has_all(cells, wanted) and len(cells) + 1 != len(rows[min(i + 1, len(rows) - 1)][1]):
            return i, i + 1
    return None


def _only_names(cells: list[str]) -> bool:
    return any(cells) and all(is_word(cell) for cell in cells if cell)


def _is_title(cells: list[str], width: int) -> bool:
    lone = not any(cells[1:]) and (width > 1 or not cells[0])
    return (lone or len(cells) < width) and not is_value(cells[0])


def _by_shape(rows: list[Row], width: int) -> tuple[int | None, int]:
    """The row of the names, if there is one, and the first row below it that is not all words."""
    found = None
    for i, (_, cells) in enumerate(rows):
        title = _is_title(cells, width)
        if found is None and title:
            continue
        below = [cells for _, cells in rows[i + 1 : i + 20] if not _only_names(cells)]
        if (_only_names(cells) and not title) or (found is None and _names_numbers(cells, below)):
            if found is None or not _continues(rows, found, i):
                found = i
        elif any(map(is_value, cells)) or not title or width == 1:
            return found, i
    raise ValueError("it has no rows of numbers")


def _names_numbers(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row that holds numbers is a header all the same, as in `year,101,102`."""
    counted = cells == ["", *map(str, range(len(cells) - 1))]
    return counted or _has_times_across(cells, below) or _word_over_numbers(cells, below)


def _word_over_numbers(cells: list[str], below: list[list[str]]) -> bool:
    columns = [[x for x in column if not is_missing(x)] for column in zip(*below, strict=False)]
    typed = [bool(column) and all(map(is_value, column)) for column in columns]
    return any(flag and is_word(x) for flag, x in zip(typed, cells, strict=False))


def _has_times_across(cells: list[str], below: list[list[str]]) -> bool:
    """As in `id,2018,2019`. Numbers that only happen to be years do not step in one direction."""
    times = [time for cell in cells if (time := time_in_name(cell))]
    others = [cell for cell in cells if cell and not time_in_name(cell)]
    if len(times) < 2 or any(map(is_value, others)) or time_in_name(cells[0]) or not below:
        return False
    if not all(map(str.isdecimal, times)):
        return sum(map(is_date, below[0])) < 2
    return abs(np.sign(np.diff(np.array(times, int))).sum()) == len(times) - 1 and (
        is_key(cells[0]) or not cells[0] or len(times) > 3 or not any(map(time_in_name, below[0]))
    )


def _continues(rows: list[Row], first: int, i: int) -> bool:
    """Whether row i belongs to the header that starts at `first`: it has units, or a second level."""
    names, cells = rows[first][1], rows[i][1]
    if rows[i][0] != rows[i - 1][0] + 1 or len(cells) != len(names):
        return False
    below = [cells for _, cells in rows[i + 1 : i + 20] if not _only_names(cells)]
    if any(is_value(x) and x != "1" for x in cells) or not _word_over_numbers(cells, below):
        return False
    keyed = _only_names(cells) and any(map(is_key, names)) and not any(map(is_key, cells))
    return _has_units(cells) or keyed or _index_row(rows, i) is not None


def _has_units(cells: list[str]) -> bool:
    words = [cell for cell in cells if is_word(cell)]
    units = [x for x in words if _UNIT.fullmatch(x) and not re.match(r"\w{4,}[ _]?[(\[/]", x)]
    return 2 * len(units) >= max(len(words), 1)


def _index_row(rows: list[Row], i: int) -> int | None:
    """pandas ends a header of several levels with a row that names its index alone."""
    for j, (_, cells) in enumerate(rows[i + 1 : i + 4], i + 1):
        if len(cells) > 1 and is_word(cells[0]) and not any(cells[1:]):
            return j if len(rows) > j + 1 and is_value(rows[j + 1][1][0]) else None
        if not _only_names(cells):
            break
    return None


def _with_rows_below(rows: list[Row], first: int, width: int) -> Header:
    names, last = rows[first][1], first
    if (index := _index_row(rows, first)) is not None and index > first + 1:
        levels = [cells[1:] for _, cells in rows[first:index]]
        varying = [level for level in levels if len(set(level)) > 1] or levels[:1]
        joined = [" ".join(parts).strip() for parts in zip(*varying, strict=False)]
        return Header([rows[index][1][0], *joined], rows[index][0])
    while last + 1 < len(rows) and _continues(rows, first, last + 1):
        last += 1
    if names[0].startswith("#") and is_key(names[0][1:]):
        names = [names[0][1:], *names[1:]]
    return Header(names + [""] * (width - len(names)), rows[last][0])


def _lacks_row_names(cells: list[str], data: list[list[str]]) -> bool:
    """R writes no name above its row names, so its header is one cell short."""
    first = [row[0] for row in data]
    counts = first == [str(i + 1) for i in range(len(data))]
    labels = all(map(is_word, first)) and len({*first}) == len(first) and not _PROSE & {*cells}
    return len(cells) == len(data[0]) - 1 and all(map(is_word, cells)) and (counts or labels)


def _in_comments(
    comments: list[str], width: int, delimiter: str, wanted: list[str]
) -> list[str] | None:
    """NumPy writes its header as a comment. One that reads like a sentence is not taken for it."""
    found = None
    for comment in comments[:-4:-1]:
        line = comment.lstrip("#%").strip(" ")
        if width == 1 or delimiter != "\t" or "\t" in line:
            cells = [x.strip() for x in next(csv.reader([line], delimiter=delimiter))]
        else:
            cells = re.split(r"[, ]+", line)
        if _has_all(cells, wanted) and len(cells) == width:
            return cells
        prose = bool(_PROSE & {*line.lower().split()}) and not any(map(is_key, cells))
        if len(cells) == width and _only_names(cells) and not prose:
            found = cells if found is None or _has_units(found) else found
    return found
