"""Delimited text as people save it: its encoding, its comments and its delimiter."""

import collections
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
from charset_normalizer import from_bytes

from ..cells import is_missing, is_value, is_word, step_in_name
from ..options import Options
from . import footer, header
from .table import Table, cells_of, check_size, word_flags

_SAMPLE_LINES, _SAMPLE_BYTES = 300, 2**24
_GROUPED_NUMBER = r"[-+−]?\d{1,3}([. ]\d{3})*(,\d+)?|[-+−]?\d+(,\d+)?([eE][-+]?\d+)?"
_ANY_DELIMITER = r"[,;|\s]+"
_SHEET_ERROR = rb"#(N/?A|[A-Z/0]+[!?])([,;|\s]|$)"
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


_read_cells = functools.partial(
    pl.read_csv, has_header=False, infer_schema=False, truncate_ragged_lines=True
)


def decode(data: bytes, encoding: str | None) -> bytes:
    """UTF-8 with plain line ends."""
    allowed = [encoding] if encoding else _ENCODINGS
    found = from_bytes(data, cp_isolation=allowed, threshold=np.inf, preemptive_behaviour=False)
    if (text := found.best()) is None:
        raise ValueError(f"it is not text in {' or '.join(allowed)}; give the file's --encoding")
    data = str(text).lstrip("\ufeff").encode()
    return (re.sub(rb"\r*\n|\r", b"\n", data) if b"\r" in data else data).removesuffix(b"\x1a")


def parse(empty: Table, data: bytes, options: Options, delimiters: str = "\t;|, ") -> Table:
    """`empty` with the names and the columns, as text, of the table in `data`."""
    csv.field_size_limit(_SAMPLE_BYTES)
    data, comments = _without_comments(data)
    delimiter, width = _delimiter(_sample(data), delimiters)
    if is_aligned := delimiter == " ":
        data = b"\n".join(b"\t".join(line.split()) for line in io.BytesIO(data))
        delimiter, width = _delimiter(_sample(data), "\t")
    rows = list(itertools.islice(_rows(_sample(data), delimiter), _SAMPLE_LINES))
    names, skipped, named, details = header.find(rows, comments, width, delimiter, options.names)
    if details:
        empty.note(f"rows that describe the columns are left out: {', '.join(details[:8])}")
    offset = 0
    for _ in range(skipped):
        offset = data.find(b"\n", offset) + 1 or len(data)
    whole = data[offset:].rstrip(b"\n ")
    if len(names) == 1:
        _check_one_column(whole, skipped)
    body = re.sub(rb"\n[ #]*(?=\n|\Z)", b"", b"\n" + whole)[1:]
    if b' "' in body:
        body = re.sub(rb"(^|[\n" + re.escape(delimiter.encode()) + rb']) +"', rb'\1"', body)
    check_size(body.count(b"\n") + bool(body), len(names))

    def line(row: int) -> str:
        records = _rows(io.StringIO(whole.decode()), delimiter, len(names) == 1)
        return f"line {skipped + next(itertools.islice(records, row, None))[0]}"

    # A first row of empty cells sets the width. It has a spare column, to catch rows that are too long.
    padded = delimiter.encode() * len(names) + b"\n" + body + b"\n"
    try:
        frame = _read_cells(padded, separator=delimiter)
    except pl.exceptions.ComputeError:
        found = (n for n, x in enumerate(io.BytesIO(whole), skipped + 1) if x.count(b'"') % 2)
        raise ValueError(f"line {next(found, skipped + 1)} has a stray quotation mark") from None
    table = empty._replace(names=[*names, ""], columns=frame[1:].get_columns(), line=line)
    table = footer.trimmed(table, options.missing)
    *columns, spare = table.columns
    extra = np.flatnonzero(cells_of(spare) != "")
    # In columns that spaces set apart, words after the numbers are a remark.
    if len(wrong := extra[~word_flags(spare.gather(extra))] if is_aligned else extra):
        raise ValueError(f"{table.line(wrong[0])} has more than the header's {len(names)} cells")
    if len(extra):
        table.note(f"remarks at the ends of rows are left out, such as {spare[int(extra[0])]!r}")
    return table._replace(names=names, columns=columns, semicolons=delimiter == ";", named=named)


def _lines(data: bytes) -> list[str]:
    """The first few, each whole. Of a wide table, a few dozen tell as much as hundreds."""
    width = data.find(b"\n", 2**16) - data.rfind(b"\n", 0, 2**16)
    size = min(max(2**17, 30 * width), _SAMPLE_BYTES)
    lines = data[:size].decode(errors="ignore").split("\n", 20 * _SAMPLE_LINES)
    return lines[:-1] if len(lines) > 20 * _SAMPLE_LINES or len(data) > size else lines


def _sample(data: bytes) -> list[str]:
    """The first lines, up to the text that follows a table."""
    lines, run = _lines(data), 0
    for i, line in enumerate(lines):
        cells = [x.strip('"') for x in re.split(_ANY_DELIMITER, line[:300].strip()) if x.strip('"')]
        values = sum(map(is_value, cells))
        if cells and values and (is_value(cells[0]) or 3 * values >= 2 * len(cells)):
            run += 1
        elif cells and cells != ["#"] and not values and all(map(is_word, cells)):
            if run >= 3:
                return lines[:i]
            run = 0
    return lines


def _without_comments(data: bytes) -> tuple[bytes, list[str]]:
    """The data with a lone `#` for each line of comment, and the comments that come before the data.

    Where the first column holds ids, one may start with such a sign, if no space follows it.
    """
    if not data.lstrip(b" ").startswith((b"#", b"%")) and not re.search(rb"\n *[#%]", data):
        return data, []
    lines = [line.strip() for line in _lines(data)]
    plain = [x for x in lines if x and not re.match(r"[#%]([\s#%]|$)", x)][-20:]
    firsts = [re.split(r"[,;|\t]", x)[0].split(" ")[0].strip('"') for x in plain]
    has_ids = 2 * sum(map(is_word, firsts[1:])) > len(firsts[1:])
    start = rb"[#%]([ \t#%,;]|[^,;|\t\n]*$)" if has_ids else rb"[#%]"
    comment = re.compile(rb"^ *(?!" + _SHEET_ERROR + rb")" + start + rb".*", re.M)
    leading = itertools.takewhile(lambda x: not x or comment.match(x.encode()), lines)
    return comment.sub(b"#", data), [x for x in leading if x.strip("#% \t")]


def _rows(
    lines: Iterable[str], delimiter: str, empty: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are neither blank nor a comment, each with the number of its last line.

    With `empty`, a lone empty cell is a row.
    """
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if len(cells) > 1 or (cells and cells[0] != "#" and (empty or cells[0].strip())):
            yield reader.line_num, list(map(str.strip, cells))


def _delimiter(sample: list[str], choices: str) -> tuple[str, int]:
    """The one that splits the most lines alike, and the number of cells that it gives."""

    @functools.cache
    def split(delimiter: str) -> tuple[int, int, list[list[str]]]:
        lines = (line.strip(" ") for line in sample)
        rows = [cells for _, cells in itertools.islice(_rows(lines, delimiter), _SAMPLE_LINES)]
        if rows and len(rows[0]) > 3 and all(map(step_in_name, rows[0][1:])):
            return len(rows), len(rows[0]), rows  # series of unequal lengths, one to a row
        valued = [cells for cells in rows if any(map(is_value, cells))]
        widths = collections.Counter(len(cells) for cells in valued if len(cells) > 1)
        width, count = (widths.most_common(1) or [(1, 0)])[0]
        alike = sum(len(cells) == width for cells in rows) * (2 * count >= max(len(valued), 1))
        return alike, width, rows

    delimiter = max(choices.strip(" "), key=lambda delimiter: split(delimiter)[0])
    delimiter = delimiter if split(delimiter)[0] or " " not in choices else " "
    alike, width, rows = split(delimiter)
    heading = [*itertools.takewhile(lambda cells: not any(map(is_value, cells)), rows)]
    rest = [delimiter.join(cells) for cells in rows[len(heading) :] if not is_missing(cells[0])]
    # One name above numbers such as 1,5 or 1 200 is one column.
    lone = bool(heading) and len(heading[-1]) == 1 and delimiter in ", "
    if not alike or (lone and all(re.fullmatch(_GROUPED_NUMBER, line) for line in rest)):
        return ";", 1
    return delimiter, width


def _check_one_column(body: bytes, skipped: int) -> None:
    """Without a delimiter, an empty cell and a blank line look alike."""
    blank = re.search(rb"\S *\n *\n\s*(?![\s#]|[A-Za-z][^\n]*[ :]\S)", body)
    if blank is not None and re.search(rb"\S *\n *\S", body):  # unless every other line is blank
        line = skipped + body.count(b"\n", 0, blank.start()) + 2
        raise ValueError(
            f"line {line} is blank, which may be a missing value or nothing; write NA there, or remove it"
        )
