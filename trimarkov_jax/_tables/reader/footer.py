"""Where the data of a text file end: before a footer, or before a second table.

Only rows that cannot be data are left out, so that a slip in a cell is still an error.
"""

import re
from collections.abc import Sequence

import numpy as np

from ..cells import is_key, is_missing, is_value, is_word
from .table import Table, cells_of, value_flags, word_flags

_SENTENCE = re.compile(r"\S[ :]+\S|:$")
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|median|min|max|std|count|source|note)\b", re.I
)
_CREDIT = re.compile(r"(data )?(sources?|notes?|copyright|last updated|units?)\s*:|©", re.I)
_MOST_ROWS = 1000


def trimmed(table: Table, missing: Sequence[str]) -> Table:
    """Without what follows the data, and without rows that repeat the header."""
    if (anchor := _anchor(table)) is None:
        return table
    foreign = _foreign(table, anchor, missing)
    if not foreign.any():
        return table
    rows = np.arange(len(foreign))
    repeats = [i for i in rows[foreign][:_MOST_ROWS].tolist() if _cells(table, i) == table.names]
    if repeats and _goes_on(table, anchor, repeats[0], foreign):
        return trimmed(table.with_rows(np.setdiff1d(rows, repeats)), missing)
    first = int(foreign.argmax())
    text = " ".join(filter(None, _cells(table, first)))[:40]
    later_data = np.flatnonzero(value_flags(table.columns[anchor][first:]) & ~foreign[first:])
    heading = range(first, first + later_data[0] if len(later_data) else len(rows))
    if any(_is_header(_cells(table, row)) for row in heading[:5]) and _has_values(table, first):
        table.note(f"a second table starts at {table.line(first)}, {text!r}, and is left out", True)
    elif not len(later_data) and len(rows) - first <= _MOST_ROWS and _is_footer(table, first):
        table.note(f"the footer is left out, from {text!r} on")
    else:
        return table
    return table.with_rows(rows[:first])


def _cells(table: Table, row: int) -> list[str]:
    return [(column[row] or "").strip() for column in table.columns]


def _anchor(table: Table) -> int | None:
    """The first column that starts with times or numbers."""
    for i, column in enumerate(table.columns[:-1]):
        cells = [x.strip() for x in column[:20].drop_nulls() if not is_missing(x.strip())]
        if cells and all(map(is_value, cells[:2])):
            return i
    return None


def _foreign(table: Table, anchor: int, missing: Sequence[str]) -> np.ndarray:
    """Rows with a word in the anchor, or with nothing but a first cell that is no id of the others."""
    column, ids = table.columns[anchor], table.columns[0]
    foreign = np.zeros(len(column), bool)
    odd = np.flatnonzero(~cells_of(column).str.contains(r"^[-+]?\d[-\d.:/ T]*$").to_numpy())
    foreign[odd] = word_flags(column.gather(odd), missing)
    lone = odd if anchor else odd[:0]
    for other in table.columns[1:]:
        if len(lone):
            lone = lone[(cells_of(other.gather(lone)) == "").to_numpy()]
    for row in range(max(len(ids) - 20, 0), len(ids)) if anchor else ():
        first = (ids[row] or "").strip()
        if _CREDIT.match(first) or (_SUMMARY.match(first) and not (column[row] or "").strip()):
            lone = np.union1d(lone, [row])
    if len(lone):
        known = cells_of(ids.clone().scatter(lone, None)).unique().implode()
        foreign[lone] = ~cells_of(ids.gather(lone)).is_in(known).to_numpy()
    return foreign


def _goes_on(table: Table, anchor: int, row: int, foreign: np.ndarray) -> bool:
    """Whether the rows below a repeated header continue the table, as in joined files."""
    kept = ~foreign & table.columns[anchor].is_not_null().to_numpy()
    repeated = table.frame(range(anchor + 1)).filter(kept).is_duplicated()
    return row == foreign.argmax() and not (is_key(table.names[anchor]) and repeated.any())


def _is_header(cells: list[str]) -> bool:
    words = [cell for cell in cells if cell]
    return len(words) > 1 and all(map(is_word, words))


def _has_values(table: Table, start: int) -> bool:
    return any(value_flags(column[start : start + 20]).any() for column in table.columns)


def _is_footer(table: Table, row: int) -> bool:
    """A row of totals, a sentence, or anything that a blank line sets apart."""
    first, *rest = _cells(table, row)
    is_sentence = _SENTENCE.search(first) and all(is_word(x) for x in (first, *rest) if x)
    if is_sentence or _SUMMARY.match(first) or not row:
        return bool(is_sentence or _SUMMARY.match(first))
    return not any(_cells(table, row - 1)) or _number(table, row) > _number(table, row - 1) + 1


def _number(table: Table, row: int) -> int:
    return int(table.line(row).removeprefix("line "))
