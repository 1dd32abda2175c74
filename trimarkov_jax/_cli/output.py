"""Writing a result."""

import sys
from pathlib import Path

import polars as pl

from .._io.files import FORMULA_STARTS, as_text, atomic
from . import workbook

SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")


def check(path: str | None) -> None:
    """Refuse, before any work, a kind of file that cannot be written here."""
    if _suffix(path) == ".xlsx":
        workbook.library()


def write(frame: pl.DataFrame, path: str | None) -> None:
    suffix = _suffix(path)
    if suffix not in (".parquet", ".xlsx"):
        frame = pl.DataFrame(
            [_guarded(column).alias(as_text(column.name)) for column in frame.fill_nan(None)]
        )
    if path in (None, "-"):
        sys.stdout.flush()
        for number, part in enumerate(frame.iter_slices(100_000)):
            sys.stdout.buffer.write(part.write_csv(include_header=not number).encode())
        return
    with atomic(str(path)) as file:
        if suffix == ".parquet":
            frame.write_parquet(file)
        elif suffix == ".xlsx":
            workbook.write(frame, file)
        else:
            frame.write_csv(file, separator="\t" if suffix == ".tsv" else ",")


def _suffix(path: str | None) -> str:
    return Path(path or "").suffix.lower()


def _guarded(column: pl.Series) -> pl.Series:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    if column.dtype != pl.String:
        return column
    negative = column.str.contains(r"^-\d+(\.\d+)?$")
    risky = column.str.slice(0, 1).is_in(FORMULA_STARTS) & ~negative
    return ("'" + column).zip_with(risky.fill_null(False), column) if risky.any() else column
