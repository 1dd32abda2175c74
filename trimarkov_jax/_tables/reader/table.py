"""Named columns, with what it takes to say where a cell is."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ..cells import ABSENT, FLAG, VALUE, normal
from ..options import Note
from ..stack import MAX_CELLS

_ABSENT = "^" + ABSENT.replace("\\ ", " ") + "$"


class Table(NamedTuple):
    """Columns of text, or of the types that the source gave them.

    Attributes:
        line: says where a row is in the source.
        semicolons: a comma is a decimal mark.
        joint: the columns are one vector.
        keys: the columns that were the index of a frame.
        named: False if the source had no header.
        epoch: if whole numbers may be a spreadsheet's dates, its number of 1 January 1970.
        ragged: a series ends at its last value, not at its last row.
    """

    label: str
    names: list[str]
    columns: list[pl.Series]
    notes: list[Note]
    line: Callable[[int], str] = lambda row: f"row {row + 1}"
    semicolons: bool = False
    joint: bool = False
    keys: tuple[int, ...] = ()
    named: bool = True
    epoch: int | None = None
    ragged: bool = False

    def error(self, column: int, row: int, problem: str) -> ValueError:
        cell = self.columns[column][row]
        where = f"{self.label}, {self.line(row)}, column {self.names[column]!r}"
        return ValueError(f"{where}: {'' if cell is None else str(cell)[:40]!r} {problem}")

    def refusal(self, problem: str) -> ValueError:
        return ValueError(f"{self.label}: {problem}")

    def refuse(self, column: int, flags: np.ndarray, problem: str) -> None:
        """Raise for the first flagged row."""
        if flags.any():
            raise self.error(column, int(flags.argmax()), problem)

    def note(self, text: str, warns: bool = False) -> None:
        self.notes.append(Note(text, warns))

    def find(self, option: str, names: Sequence[str]) -> list[int]:
        """Each name is that of a column, or a list of them with commas between."""
        index = []
        for name in names:
            found = [i for i, x in enumerate(self.names) if x == name.strip()]
            found = found or [i for i, x in enumerate(self.names) if normal(x) == normal(name)]
            if not found and "," in name:
                found = self.find(option, name.split(","))
            elif len(found) != 1:
                raise ValueError(
                    f"{option}: {self.label} has {'several columns' if found else 'no column'} named "
                    f"{name!r}; it has {', '.join(self.names[:30])}"
                )
            index += found
        return index

    def listed(self, columns: Sequence[int]) -> str:
        return ", ".join(repr(self.names[i]) for i in columns[:8]) + ", ..." * (len(columns) > 8)

    def leave_out(self, columns: Sequence[int], why: str) -> None:
        if columns := [i for i in columns if self.names[i]]:
            self.note(f"{why}: column {self.listed(columns)}")

    def cells(self, column: int) -> pl.Series:
        return cells_of(self.columns[column])

    def frame(self, columns: Sequence[int]) -> pl.DataFrame:
        return pl.DataFrame({str(i): self.columns[i] for i in columns})

    def with_rows(self, kept: np.ndarray) -> "Table":
        columns = [x.gather(kept) for x in self.columns]
        return self._replace(columns=columns, line=lambda row: self.line(int(kept[row])))


def check_size(rows: int, columns: int) -> None:
    if not rows * columns:
        raise ValueError("it has no rows of data")
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"its {rows:,} rows of {columns:,} are over the limit of {MAX_CELLS:,} cells"
        )


def cells_of(column: pl.Series) -> pl.Series:
    """As text without spaces around it; a null is empty."""
    return column.cast(pl.String).str.strip_chars().fill_null("")


def floats_of(column: pl.Series) -> np.ndarray:
    """Plain numbers, and NaN for any other cell."""
    numbers = column if column.dtype.is_numeric() else cells_of(column)
    return numbers.cast(pl.Float64, strict=False).to_numpy()


def value_flags(column: pl.Series) -> np.ndarray:
    """Which cells of text could be a number or a date."""
    pattern = VALUE.replace("*+", "*").replace("(?![a-z])", "")
    cells = cells_of(column)
    matches = cells.str.contains(f"(?i)^({pattern}){FLAG}?$")
    return (matches & (cells.str.len_chars() < 64)).to_numpy()


def absent_flags(column: pl.Series, missing: Sequence[str] = ()) -> np.ndarray:
    cells = cells_of(column).str.to_lowercase()
    return (cells.str.contains(_ABSENT) | cells.is_in([*map(str.lower, missing)])).to_numpy()


def word_flags(column: pl.Series, missing: Sequence[str] = ()) -> np.ndarray:
    """Which cells of text are neither a value nor missing."""
    return ~value_flags(column) & ~absent_flags(column, missing)
