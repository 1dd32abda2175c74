"""Columns of numbers, with either decimal mark."""

import re

import numpy as np
import polars as pl

from ..cells import CURRENCY, MISSING
from ..options import Options
from .table import Table, cells_of, floats_of

_SIGN = rf"\s*({CURRENCY}|%)\s*"
_SENTINEL = re.compile(
    r"-9(\.9+)?|-?99\.9+|-99|-?9{3,}(\.9+)?|-32768|32767|-?1e\+(20|3[0-8])|9\.96921e\+36"
)


def read_numbers(table: Table, columns: list[int], options: Options) -> list[np.ndarray]:
    """NaN is a missing value. The decimal mark is one for the whole table."""
    marks = [options.decimal] if options.decimal else ["point", "comma"]
    readings = {mark: [] for mark in marks}
    failures = {}
    for mark in marks:
        if readings.get("point") and not any(_has_comma(table.columns[i]) for i in columns):
            del readings[mark]
            break
        for i in columns:
            values, bad = _read(table.columns[i], mark, _sentinels(table, options))
            readings[mark].append(values)
            if bad.any():
                failures[mark] = (int(bad.sum()), i, int(bad.argmax()))
                break
    if not (valid := [mark for mark in readings if mark not in failures]):
        _, column, row = min(failures.values(), key=lambda x: (-columns.index(x[1]), x[0]))
        raise table.error(column, row, f"is not a finite number{_hint(table.columns[column], row)}")
    if len(valid) == 2 and not table.semicolons:
        column = next(i for i in columns if _has_comma(table.columns[i]))
        row = table.columns[column].str.contains(",", literal=True).fill_null(False).arg_max() or 0
        raise table.error(
            column,
            row,
            "may have a decimal comma or a thousands mark; give --decimal comma or point",
        )
    for i in columns:
        _check_currency(table, i)
    return readings[valid[-1]]


def _has_comma(column: pl.Series) -> bool:
    return column.dtype == pl.String and column.str.contains(",", literal=True).any()


def _read(column: pl.Series, mark: str, missing: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which cells are neither a finite number nor missing."""
    values, bad = _parse(column, mark, missing)
    for sentinel in floats_of(
        pl.Series(missing, dtype=pl.String).str.replace(",", ".", literal=True)
    ):
        marked = values == (float(np.float32(sentinel)) if column.dtype == pl.Float32 else sentinel)
        values, bad = np.where(marked, np.nan, values), bad & ~marked
    return values, bad


def _parse(column: pl.Series, mark: str, missing: list[str]) -> tuple[np.ndarray, np.ndarray]:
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
    written = cells_of(column.gather(odd))
    cells = written.str.replace("−", "-", literal=True).str.replace(_SIGN, "")
    cells = cells.str.replace(r"^\((\d.*)\)$", "-$1")  # a loss, in accounts
    point, group = (r"\.", ",") if mark == "point" else (",", r"\.")
    groups = rf"[{group} \u{{a0}}\u{{202f}}'’]"
    shaped = cells.str.contains(
        rf"^[-+]?([1-9]\d{{0,2}}({groups}\d{{3}})+|\d*)({point}\d*)?([eE][-+]?\d+)?$"
    ).to_numpy()
    cleaned = cells.str.replace_all(groups, "").str.replace(",", ".", literal=True)
    values[odd] = np.where(shaped, cleaned.cast(pl.Float64, strict=False).to_numpy(), np.nan)
    absent = written.str.to_lowercase().is_in([*MISSING, *map(str.lower, missing)])
    bad = np.isinf(values)
    bad[odd] |= np.isnan(values[odd]) & ~absent.to_numpy()
    return values, bad


def _sentinels(table: Table, options: Options) -> list[str]:
    """A comma separates them, unless it is the decimal mark."""
    commas = options.decimal == "comma" or table.semicolons
    parts = (
        [x] if commas and re.fullmatch(r"-?\d+,\d+", x) else x.split(",") for x in options.missing
    )
    return [cell.strip() for part in parts for cell in part]


def _hint(column: pl.Series, row: int) -> str:
    cell = str(column[row]).strip()
    if column.dtype == pl.String and (row or not re.search(r"\w", cell)):
        return f"; if it stands for a missing value, give --missing {cell[:20]!r}"
    return (
        "; if the column holds ids or times, name it with --series or --time, or choose --columns"
        * (row == 0)
    )


def _check_currency(table: Table, index: int) -> None:
    column = table.columns[index]
    if column.dtype == pl.String and column.str.contains(_SIGN).any():
        signs = column.str.extract(_SIGN)
        other = (signs != signs.drop_nulls()[0]).fill_null(False).to_numpy()
        table.refuse(index, other, "is in another currency or unit than the cells above it")


def refuse_sentinels(table: Table, index: int, values: np.ndarray) -> None:
    """A value such as -999 is suspect if it is apart from all the others."""
    values = values[~np.isnan(values)]
    for extreme in {values.min(), values.max()} if len(values) else ():
        text, rest = f"{extreme:.7g}", values[values != extreme]
        if not _SENTINEL.fullmatch(text) or len(rest) < 2:
            continue
        apart = abs(rest - extreme).min() > max(np.ptp(rest), 0.05 * abs(extreme))
        if (apart and abs(extreme) > 9) or (extreme < 0 <= rest.min()):
            raise ValueError(
                f"{table.label}: column {table.names[index]!r} holds {text} in "
                f"{len(values) - len(rest):,} rows, far from its other values. If that marks a "
                f"missing value, give --missing '{text}'; if it is data, --missing 'none'"
            )
