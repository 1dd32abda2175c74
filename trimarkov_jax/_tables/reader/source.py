"""Open a file of any supported kind as named columns."""

import bz2
import csv
import gzip
import io
import json
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Generator
from typing import IO, cast

import numpy as np
import polars as pl
from polars.exceptions import PanicException, PolarsError

from ..options import Options
from ..times import starts_of_periods
from . import spreadsheet, text
from .table import Table, check_size

MAX_BYTES = 2**31

_COMPRESSED = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"BZh91AY&SY": bz2.open}
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


def read(path: str, options: Options) -> Table:
    label = "standard input" if path == "-" else path
    try:
        if path != "-" and os.stat(path).st_size > MAX_BYTES:
            raise _too_large()
        with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
            data = _whole(file)
        return _parse(label, _unpacked(data), options)
    except _DAMAGE as error:
        raise ValueError(f"{label}: it is compressed, and damaged or cut short: {error}") from None
    except (ValueError, csv.Error, PolarsError, PanicException) as error:
        raise ValueError(f"{label}: {str(error).splitlines()[0]}") from None


def _too_large() -> ValueError:
    return ValueError(f"it is over the limit of {MAX_BYTES / 2**30:g} GiB, once unpacked")


def _parts(file: IO[bytes] | io.BufferedIOBase, room: int) -> Generator[bytes]:
    """A compressed file's own word on its size is not trusted."""
    while part := file.read(2**24):
        if (room := room - len(part)) < 0:
            raise _too_large()
        yield part


def _whole(file: IO[bytes] | io.BufferedIOBase) -> bytes:
    return b"".join(_parts(file, MAX_BYTES))


def _unpacked(data: bytes) -> bytes:
    """The file within a compressed one, or within an archive of one file."""
    start = re.sub(rb"^BZh\d", b"BZh9", data[:10])
    for mark, opener in _COMPRESSED.items():
        if start.startswith(mark):
            return _whole(cast(IO[bytes], opener(io.BytesIO(data))))
    if not data.startswith(b"PK\x03\x04"):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [x for x in archive.infolist() if not x.is_dir() and "__MACOSX" not in x.filename]
    if any(x.flag_bits & 1 for x in members):
        raise ValueError("it is an archive with a password; unpack it first")
    if spreadsheet.is_workbook(archive):
        return data
    if len(members) != 1:
        names = ", ".join(x.filename for x in members[:5])
        raise ValueError(f"it is an archive of several files ({names}); unpack the one to read")
    return _whole(archive.open(members[0]))


def _parse(label: str, data: bytes, options: Options) -> Table:
    if data.startswith(b"PK\x03\x04"):
        archive, room = zipfile.ZipFile(io.BytesIO(data)), MAX_BYTES
        for member in archive.infolist():
            room -= spreadsheet.measure(_parts(archive.open(member), room))
        return spreadsheet.read(label, data, options)
    if options.sheet is not None:
        raise ValueError("--sheet goes with an .xlsx workbook, which this is not")
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return _parquet(label, data)
    if data.startswith(b"\x93NUMPY"):
        return _numpy(label, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or has a password; save it as .xlsx or CSV")
    if data.startswith((b"\x28\xb5\x2f\xfd", b"PAR1", *_COMPRESSED)):
        raise ValueError("it is compressed in a way that is not read here, or cut short; unpack it")
    return text.parse(Table(label, [], [], []), text.decode(data, options.encoding), options)


def _parquet(label: str, data: bytes) -> Table:
    """With the index that pandas describes in the file's metadata."""
    about = json.loads(pl.read_parquet_metadata(io.BytesIO(data)).get("pandas", "{}"))
    types = {x["field_name"]: str(x["numpy_type"]) for x in about.get("columns", ())}
    periods = {name: x[7:-1] for name, x in types.items() if x.startswith("period[")}
    # Polars refuses the type of periods. Without Arrow's schema, they are their plain numbers.
    lazy = pl.scan_parquet(data.replace(b"ARROW:schema", b"arrow:schema") if periods else data)
    check_size(lazy.select(pl.len()).collect().item(), lazy.collect_schema().len())
    frame = lazy.collect()
    frame = frame.with_columns((pl.selectors.categorical() | pl.selectors.enum()).cast(pl.String))
    columns, keys = frame.to_dict(), []
    for name, unit in periods.items():
        columns[name] = pl.Series(starts_of_periods(columns[name].to_numpy(), unit))
    for level in about.get("index_columns", ()):
        if isinstance(level, dict):
            start, step, level = level["start"], level["step"], level["name"] or "__index_level_0__"
            columns[level] = pl.Series(start + step * np.arange(frame.height))
        keys.append(list(columns).index(level))
    names = [re.sub(r"^__index_level_\d+__$", "", name) for name in columns]
    return Table(label, names, list(columns.values()), [], keys=tuple(keys))


def _numpy(label: str, data: bytes) -> Table:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (EOFError, MemoryError) as error:
        raise ValueError(f"it is damaged: {error}") from None
    check_size(array.size, 1)
    if array.dtype.names and array.ndim == 1:
        names = list(array.dtype.names)
        return Table(label, names, [pl.Series(array[name]) for name in names], [])
    if not 1 <= array.ndim <= 3 or array.dtype.kind not in "biuf":
        raise ValueError(
            "it must hold numbers of shape (T,), (T, columns) or (series, T, ny), not "
            f"{array.dtype} {array.shape}"
        )
    flat = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1).astype(float)
    names = [str(i) for i in range(flat.shape[1])]
    columns = [pl.Series(x) for x in flat.T]
    if array.ndim < 3:
        return Table(label, names, columns, [])
    ids = pl.Series(np.repeat(np.arange(len(array)), array.shape[1]))
    return Table(label, ["series", *names], [ids, *columns], [], joint=True)
