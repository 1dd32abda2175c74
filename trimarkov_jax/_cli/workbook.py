"""A result as an Excel workbook. Its cells have types, so an id such as 007 or MAR1 stays text."""

from types import ModuleType
from typing import BinaryIO

import polars as pl

from .._io.extras import require

MAX_ROWS, MAX_COLUMNS = 2**20 - 1, 2**14


def library() -> ModuleType:
    return require("xlsxwriter", "tables", "writing a workbook")


def write(frame: pl.DataFrame, file: BinaryIO) -> None:
    if frame.height > MAX_ROWS or frame.width > MAX_COLUMNS:
        raise ValueError(
            f"the result has {frame.height:,} rows of {frame.width:,} columns, and a sheet holds "
            f"{MAX_ROWS:,} of {MAX_COLUMNS:,}; write a .csv or .parquet file"
        )
    options = {
        "constant_memory": True,
        "nan_inf_to_errors": True,
        "default_date_format": "yyyy-mm-dd",
    }
    with library().Workbook(file, options) as book:
        sheet = book.add_worksheet()
        # Left alone, the writer would make formulas and links of some text.
        sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
        sheet.set_column(0, frame.width - 1, 14)
        sheet.write_row(0, 0, frame.columns)
        cells = pl.DataFrame([_storable(column) for column in frame.fill_nan(None)])
        for number, row in enumerate(cells.iter_rows(), start=1):
            sheet.write_row(number, 0, row)


def _storable(column: pl.Series) -> pl.Series:
    """As text if a sheet would change it: a date up to 1900, an integer of over 15 digits."""
    if column.dtype == pl.Date:
        lost = (column.dt.year() <= 1900).any()
    else:
        lost = column.dtype.is_integer() and (column.abs() >= 10**15).any()
    return column.cast(pl.String) if lost else column
