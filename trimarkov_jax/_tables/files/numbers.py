"""Columns of numbers, with either decimal mark."""

import numpy as np
import polars as pl

from .cells import MISSING
from .source import Table


def read_numbers(table: Table, columns: list[int], decimal: str | None) -> list[np.ndarray]:
    """NaN is a missing value. The decimal mark is one for the whole table."""
    marks = [decimal] if decimal else ["point", "comma"]
    readings = {mark: [] for mark in marks}
    failures = {}
    for mark in marks:
        if readings.get("point") and not any(_has_comma(table.columns[i]) for i in columns):
            del readings[mark]
            break
        for i in columns:
            values, bad = _read(table.columns[i], mark)
            readings[mark].append(values)
            if bad.any():
                failures[mark] = (int(bad.sum()), i, int(bad.argmax()))
                break
    if not (valid := [mark for mark in readings if mark not in failures]):
        _, column, row = min(failures.values(), key=lambda x: (-columns.index(x[1]), x[0]))
        hint = (
            "; if the column holds ids or times, name it with --series or --time, or choose --columns"
            * (row == 0)
        )
        raise table.error(column, row, f"is not a finite number{hint}")
    if len(valid) == 2 and not table.semicolons:
        column = next(i for i in columns if _has_comma(table.columns[i]))
        row = table.columns[column].str.contains(",", literal=True).fill_null(False).arg_max() or 0
        raise table.error(
            column,
            row,
            "may have a decimal comma or a thousands mark; give --decimal comma or point",
        )
    return readings[valid[-1]]


def _has_comma(column: pl.Series) -> bool:
    return column.dtype == pl.String and column.str.contains(",", literal=True).any()


def _read(column: pl.Series, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which cells are neither a finite number nor missing."""
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        values = column.cast(pl.Float64).to_numpy()
        return values, np.isinf(values)
    if column.dtype != pl.String:
        return np.zeros(len(column)), np.ones(len(column), bool)
    # Only the cells that are not plain numbers go through the patterns.
    plain = (
        column
        if mark == "point"
        else column.str.replace(".", "x", literal=True).str.replace(",", ".", literal=True)
    )
    values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
    odd = np.flatnonzero(np.isnan(values))
    cells = column.gather(odd).fill_null("").str.strip_chars().str.replace("−", "-", literal=True)
    point, group = (r"\.", ",") if mark == "point" else (",", r"\.")
    groups = rf"[{group} \u{{a0}}\u{{202f}}'’]"
    shaped = cells.str.contains(
        rf"^[-+]?([1-9]\d{{0,2}}({groups}\d{{3}})+|\d*)({point}\d*)?([eE][-+]?\d+)?$"
    ).to_numpy()
    cleaned = cells.str.replace_all(groups, "").str.replace(",", ".", literal=True)
    values[odd] = np.where(shaped, cleaned.cast(pl.Float64, strict=False).to_numpy(), np.nan)
    bad = np.isinf(values)
    bad[odd] |= np.isnan(values[odd]) & ~cells.str.to_lowercase().is_in(MISSING).to_numpy()
    return values, bad
