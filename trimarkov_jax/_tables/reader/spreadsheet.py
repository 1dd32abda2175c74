"""A sheet of an .xlsx workbook. Its cells become text, so that it is searched as a text file is."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterable

from ..._io.extras import require
from ..cells import normal
from ..options import Options
from . import text
from .table import Table

_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,9})(\d{1,12})["'][^>]*(?<!/)>""")
_MAX_CELLS = 2**26
"""A cell costs about ten times as much memory here as in a text file."""


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def measure(parts: Iterable[bytes]) -> int:
    """The size of one file of a workbook. A sheet is held whole, from A1 to its farthest cell."""
    size, rows, columns, tail = 0, 0, 0, b""
    for part in parts:
        found = _REFERENCE.findall(tail + part)
        rows = max(rows, *{int(row) for _, row in found}, 0)
        columns = max(columns, *map(_number_of, {letters.upper() for letters, _ in found}), 0)
        size, tail = size + len(part), part[-256:]
        if rows * columns > _MAX_CELLS:
            raise ValueError(
                f"a sheet spans {rows:,} rows of {columns:,} columns, over the limit of "
                f"{_MAX_CELLS:,} cells for a workbook"
            )
    return size


def read(label: str, data: bytes, options: Options) -> Table:
    calamine = require("python_calamine", "tables", "reading a workbook")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names, failures = book.sheet_names, []
        for name in _chosen(names, options.sheet):
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            empty = Table(f"{label}, sheet {name!r}", [], [], [], serials=True)
            try:
                table = text.parse(empty, _as_text(rows), options, "\t")
            except ValueError as error:
                failures.append(f"sheet {name!r}: {error}")
                continue
            if len(names) > 1 and options.sheet is None:
                table.note(
                    f"read sheet {name!r} of {', '.join(names[:30])}; --sheet chooses another", True
                )
            return table._replace(line=lambda row, at=table.line: at(row).replace("line", "row"))
    except calamine.CalamineError as error:
        raise ValueError(f"it is a damaged workbook: {error}") from None
    raise ValueError(failures[0] if failures else "it has no sheet")


def _number_of(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def _chosen(names: list[str], sheet: str | None) -> list[str]:
    if sheet is None:
        return names
    found = [x for x in names if x == sheet] or [x for x in names if normal(x) == normal(sheet)]
    if not found and sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        found = [names[int(sheet) - 1]]
    if not found:
        raise ValueError(f"--sheet: it has no sheet {sheet!r}; it has {', '.join(names[:30])}")
    return found[:1]


def _as_text(rows: list[list[object]]) -> bytes:
    """With tabs between the cells, and a line for each row. Empty columns are left out."""
    used = [i for i, cells in enumerate(zip(*rows, strict=True)) if any(x != "" for x in cells)]
    file = io.StringIO()
    writer = csv.writer(file, delimiter="\t", lineterminator="\n")
    writer.writerows([_spelled(row[i]) for i in used] for row in rows)
    return file.getvalue().encode()


def _spelled(cell: object) -> str:
    if isinstance(cell, float | bool):
        return str(int(cell)) if float(cell).is_integer() and abs(cell) < 1e15 else repr(cell)
    if isinstance(cell, datetime.datetime):  # a sheet holds it as a fraction of a day
        return (cell + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    return " ".join(str(cell).split())
