"""Open a file of any supported kind as named columns."""

import csv
import io
import os
import sys
import zipfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from . import text
from .cells import normal

MAX_BYTES = 2**31
MAX_CELLS = 2**28


class Table(NamedTuple):
    """`line` says where a row is in the file. `semicolons` tells that a comma is a decimal mark."""

    label: str
    names: list[str]
    columns: list[pl.Series]
    line: Callable[[int], str] = lambda row: f"row {row + 1}"
    semicolons: bool = False
    joint: bool = False

    def error(self, column: int, row: int, problem: str) -> ValueError:
        cell = str(self.columns[column][row] or "")
        where = f"{self.label}, {self.line(row)}, column {self.names[column]!r}"
        return ValueError(f"{where}: {cell[:40]!r} {problem}")

    def find(self, option: str, name: str) -> int:
        found = [i for i, x in enumerate(self.names) if x == name.strip()]
        found = found or [i for i, x in enumerate(self.names) if normal(x) == normal(name)]
        if len(found) != 1:
            problem = "several columns" if found else "no column"
            raise ValueError(
                f"{option}: {self.label} has {problem} named {name!r}; it has {', '.join(self.names[:30])}"
            )
        return found[0]


def read(path: str, encoding: str | None, wanted: list[str]) -> Table:
    """`wanted` are names that the header must have, which helps to find it."""
    label = "standard input" if path == "-" else path
    too_large = ValueError(f"{label} is over the limit of {MAX_BYTES / 2**30:g} GiB")
    if path != "-" and os.stat(path).st_size > MAX_BYTES:
        raise too_large
    with open(sys.stdin.fileno(), "rb", closefd=False) if path == "-" else open(path, "rb") as file:
        data = bytearray()
        while len(data) <= MAX_BYTES and (part := file.read(2**24)):
            data += part
    if len(data) > MAX_BYTES:
        raise too_large
    data = bytes(data)
    try:
        if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
            return _parquet(label, data)
        if data.startswith((b"\x93NUMPY", b"PK\x03\x04")):
            return _numpy(label, data)
        if data.startswith((b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"\x28\xb5\x2f\xfd", b"PAR1")):
            raise ValueError(
                "it is compressed, cut short or a spreadsheet; unpack it, or export it as CSV"
            )
        parsed = text.parse(text.decode(data, encoding), wanted, check_size)
    except (
        ValueError,
        csv.Error,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        raise ValueError(f"{label}: {str(error).splitlines()[0]}") from None
    return Table(label, *parsed)


def check_size(rows: int, columns: int) -> None:
    if not rows * columns:
        raise ValueError("it has no rows of data")
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"its {rows:,} rows of {columns:,} columns are over the limit of {MAX_CELLS:,} cells"
        )


def _parquet(label: str, data: bytes) -> Table:
    lazy = pl.scan_parquet(io.BytesIO(data))
    check_size(lazy.select(pl.len()).collect().item(), lazy.collect_schema().len())
    frame = lazy.collect()
    return Table(label, frame.columns, frame.get_columns())


def _numpy(label: str, data: bytes) -> Table:
    try:
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            first, *others = archive.infolist()
            if others or not first.filename.endswith(".npy") or first.file_size > MAX_BYTES:
                raise ValueError(
                    "it is not one NumPy array within the size limit; export a spreadsheet as CSV"
                )
            data = archive.read(first)
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (zipfile.BadZipFile, EOFError) as error:
        raise ValueError(f"it is damaged: {error}") from None
    check_size(array.size, 1)
    if array.dtype.names and array.ndim == 1:
        return Table(
            label, list(array.dtype.names), [pl.Series(array[name]) for name in array.dtype.names]
        )
    if not 1 <= array.ndim <= 3 or array.dtype.kind not in "biuf":
        raise ValueError(
            "it must hold numbers of shape (T,), (T, columns) or (series, T, ny), not "
            f"{array.dtype} {array.shape}"
        )
    flat = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1).astype(float)
    names = [str(i) for i in range(flat.shape[1])]
    columns = [pl.Series(x) for x in flat.T]
    if array.ndim < 3:
        return Table(label, names, columns)
    ids = pl.Series(np.repeat(np.arange(len(array)), array.shape[1]))
    return Table(label, ["series", *names], [ids, *columns], joint=True)
