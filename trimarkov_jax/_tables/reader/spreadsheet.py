"""A sheet of an .xlsx workbook. Its cells become text, so that it is searched as a text file is."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import fromstring

from ..._io.extras import require
from ..cells import normal
from ..options import Options
from . import text
from .numbers import UNCALCULATED
from .table import Table

_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,9})(\d{1,12})["'][^>]*(?<!/)>""")
_ODD_CELL = re.compile(
    rb'<c r="([A-Z]+)(\d+)"((?:[^>]*t="e"[^>]*(?<!/)>|[^>]*(?<!/)><f).*?)</c>', re.S
)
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
            sheet = book.get_sheet_by_name(name, load_merged_cells=True)
            rows, epoch = _cells(zipfile.ZipFile(io.BytesIO(data)), sheet)
            empty = Table(f"{label}, sheet {name!r}", [], [], [], epoch=epoch)
            try:
                table = text.parse(empty, _as_text(rows), options, "\t")
            except ValueError as error:
                failures.append(f"sheet {name!r}: {error}")
                continue
            if len(names) > 1 and options.sheet is None:
                listed = ", ".join(names[:30])
                table.note(f"read sheet {name!r} of {listed}; --sheet chooses another", True)
            return table._replace(line=lambda row, at=table.line: at(row).replace("line", "row"))
    except calamine.CalamineError as error:
        raise ValueError(f"it is a damaged workbook: {error}") from None
    raise ValueError(failures[0] if failures else "it has no sheet")


def _cells(archive: zipfile.ZipFile, sheet: Any) -> tuple[list[list[object]], int]:
    """With errors, formulas with no result and merged cells written out; and the number of 1970."""
    book = fromstring(archive.read("xl/workbook.xml"))
    links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    own = next(x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet.name)
    target = next(x.attrib["Target"] for x in links if x.get("Id") in own.attrib.values())
    xml = archive.read(target.lstrip("/") if target[0] == "/" else f"xl/{target}")
    on = {name for x in book for name, value in x.items() if value in ("1", "true")}
    rows = sheet.to_python(skip_empty_area=False)
    for letters, row, cell in _ODD_CELL.findall(xml) if re.search(rb'<f[ >]|t="e"', xml) else ():
        value = (re.findall(rb"<v>([^<]+)", cell) or [b""])[0].decode()
        # XlsxWriter stores a zero, and asks the spreadsheet to calculate when it opens the file.
        is_open = not value and b't="str"' not in cell or (value == "0" and "fullCalcOnLoad" in on)
        if b't="e"' in cell or is_open:
            row, column = int(row) - 1, _number_of(letters) - 1
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = UNCALCULATED if is_open else value
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for cells in rows[top + 1 : bottom + 1] if left < len(rows[0]) else ():
            cells[left] = rows[top][left]
    width = max(map(len, rows), default=0)
    return [x + [""] * (width - len(x)) for x in rows], 24107 if "date1904" in on else 25569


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
