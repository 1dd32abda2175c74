"""Columns of numbers, with either decimal mark."""

import re

import numpy as np
import polars as pl

from ..cells import CURRENCY, ERROR, FLAG
from ..options import Options
from .table import Table, absent_flags, cells_of, floats_of

UNCALCULATED = "#FORMULA!"
_SIGN = rf"\s*({CURRENCY}|%)\s*"
_SENTINEL = re.compile(
    r"-9(\.9+)?|-?99\.9+|-99|-?9{3,}(\.9+)?|-32768|32767|-?1e\+(20|3[0-8])|9\.96921e\+36"
)


def read_numbers(table: Table, columns: list[int], options: Options) -> np.ndarray:
    """A row for each of the columns. NaN is a missing value. The decimal mark is one for the table."""
    height, missing = len(table.columns[0]), _sentinels(table, options)
    numbers = np.empty((len(columns), height))
    # Columns of one type go end to end, so that the time does not grow with their number.
    for dtype in {table.columns[i].dtype for i in columns}:
        own = [k for k, i in enumerate(columns) if table.columns[i].dtype == dtype]
        values = _read(table, [columns[k] for k in own], options.decimal, missing)
        for sentinel in floats_of(pl.Series(missing, dtype=pl.String).str.replace(",", ".")):
            values[values == (np.float32(sentinel) if dtype == pl.Float32 else sentinel)] = np.nan
        numbers[own] = values.reshape(len(own), height)
    for k in np.flatnonzero(np.isinf(numbers).any(axis=1)):
        table.refuse(columns[k], np.isinf(numbers[k]), "is not a finite number")
    return numbers


def _read(table: Table, columns: list[int], mark: str | None, missing: list[str]) -> np.ndarray:
    cells, height = pl.concat([table.columns[i] for i in columns]), len(table.columns[0])
    texts = cells if cells.dtype == pl.String else pl.Series([""])
    commas = texts.str.contains(",", literal=True).fill_null(False)
    marks = [mark] if mark else ["point", "comma"][: 1 + commas.any()]
    readings = [_parse(cells, mark, missing) for mark in marks]
    if not (valid := [values for values, bad in readings if not bad.any()]):
        firsts = [(int(bad.argmax()), bad.reshape(-1, height)) for _, bad in readings]
        first, _ = min(firsts, key=lambda x: (-(x[0] // height), x[1][x[0] // height].sum()))
        column, row = columns[first // height], first % height
        raise table.error(column, row, f"is not a finite number{_hint(table.columns[column], row)}")
    if len(valid) == 2 and not table.semicolons:
        column, row = divmod(commas.arg_max() or 0, height)
        problem = "may have a decimal comma or a thousands mark; give --decimal comma or point"
        raise table.error(columns[column], row, problem)
    # What casts to a number has neither a sign nor a flag.
    odd = texts.filter(texts.cast(pl.Float64, strict=False).is_null())
    if odd.str.contains(_SIGN).any():
        for i in columns:
            signs = table.columns[i].str.extract(_SIGN)
            other = (signs != signs.forward_fill().shift()).fill_null(False).to_numpy()
            table.refuse(i, other, "is in another currency or unit than the cells above it")
    if count := odd.str.contains(rf"(?i)\d{FLAG}\s*$").sum():
        table.note(f"{count:,} numbers have a flag after them, which is left out")
    return valid[-1]


def _parse(column: pl.Series, mark: str, missing: list[str]) -> tuple[np.ndarray, np.ndarray]:
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        values = column.cast(pl.Float64).to_numpy(writable=True)
        return values, np.zeros(len(values), bool)
    if column.dtype != pl.String:
        return np.zeros(len(column)), np.ones(len(column), bool)
    # Only the cells that are not plain numbers go through the patterns.
    plain = column if mark == "point" else column.str.replace_many([".", ","], ["x", "."])
    values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
    odd = np.flatnonzero(np.isnan(values))
    written = cells_of(column.gather(odd))
    cells = written.str.replace("−", "-", literal=True).str.replace(_SIGN, "")
    cells = cells.str.replace(f"(?i){FLAG}$", "")
    cells = cells.str.replace(r"^\((\d.*)\)$", "-$1")  # a loss, in accounts
    point, group = (r"\.", ",") if mark == "point" else (",", r"\.")
    groups = rf"[{group} \u{{a0}}\u{{202f}}'’]"
    shaped = cells.str.contains(
        rf"^[-+]?([1-9]\d{{0,2}}({groups}\d{{3}})+|\d*)({point}\d*)?([eE][-+]?\d+)?$"
    ).to_numpy()
    cleaned = cells.str.replace_all(groups, "").str.replace(",", ".", literal=True)
    values[odd] = np.where(shaped, cleaned.cast(pl.Float64, strict=False).to_numpy(), np.nan)
    bad = np.zeros(len(values), bool)
    bad[odd] = np.isnan(values[odd]) & ~absent_flags(written, missing)
    return values, bad


def _sentinels(table: Table, options: Options) -> list[str]:
    """A comma separates them, unless it is the decimal mark."""
    commas = options.decimal == "comma" or table.semicolons
    whole = [x for x in options.missing if commas and re.fullmatch(r"-?\d+,\d+", x)]
    return whole + [y.strip() for x in options.missing if x not in whole for y in x.split(",")]


def _hint(column: pl.Series, row: int) -> str:
    cell = str(column[row]).strip()
    if cell == UNCALCULATED:
        return ", but a formula that was never calculated; open the workbook and save it again"
    if column.dtype == pl.String and (row or re.match(ERROR, cell) or not re.search(r"\w", cell)):
        return f"; if it stands for a missing value, give --missing {cell[:20]!r}"
    return "; if it holds ids or times, give --series or --time, or choose --columns" * (row == 0)


def refuse_sentinels(table: Table, columns: list[int], numbers: np.ndarray) -> None:
    """An extreme is suspect if it is apart from all the other values, and is all nines or is repeated."""
    for side in (-1, 1):
        extreme = np.fmax.reduce(side * numbers, axis=1) * side
        counts = (numbers == extreme[:, None]).sum(axis=1)
        rest = np.where(numbers == extreme[:, None], np.nan, numbers)
        low, high = np.fmin.reduce(rest, axis=1), np.fmax.reduce(rest, axis=1)
        gap = abs(extreme - (low if side < 0 else high))
        apart = (gap > np.maximum(high - low, 0.05 * abs(extreme))) & (abs(extreme) > 9)
        suspect = (apart | ((extreme <= -9) & (low >= 0))) & ((~np.isnan(rest)).sum(axis=1) > 1)
        is_code = (extreme < 0) & (extreme % 1 == 0) & (counts > 1) & (high > low)
        for k in np.flatnonzero(suspect):
            if _SENTINEL.fullmatch(text := f"{extreme[k]:.7g}") or is_code[k]:
                raise ValueError(
                    f"{table.label}: column {table.names[columns[k]]!r} holds {text} in {counts[k]:,} "
                    "rows, far from its other values. If that marks a missing value, give "
                    f"--missing '{text}'; if it is data, --missing 'none'"
                )
