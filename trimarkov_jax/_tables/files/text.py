"""Delimited text as people save it: its encoding, its delimiter and where its header is."""

import codecs
import collections
import csv
import io
import itertools
import re
import sys
from collections.abc import Callable, Iterable, Iterator

import polars as pl

from .cells import is_missing, is_value, normal

_SAMPLE_LINES, _SAMPLE_BYTES = 300, 2**24
_GROUPED_NUMBER = r"[-+−]?\d{1,3}([. ]\d{3})*(,\d+)?|[-+−]?\d+(,\d+)?([eE][-+]?\d+)?"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode(data: bytes, encoding: str | None) -> bytes:
    """UTF-8 with plain line ends."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and (head := data[:4096]).count(0) > len(head) / 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and not data.isascii() and not _has_utf8(data):
        print(
            "trimarkov: DATA is not UTF-8; it is read as Windows-1252 unless you give --encoding",
            file=sys.stderr,
        )
        encoding = "cp1252"
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding := encoding or "utf-8").lstrip("\ufeff").encode()
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not known") from None
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise ValueError(
                f"line {line} is not {encoding} text; give the file's --encoding"
            ) from None
    data = re.sub(rb"\r*\n|\r", b"\n", data) if b"\r" in data else data
    return data.removesuffix(b"\x1a")


def _has_utf8(data: bytes) -> bool:
    """Whether some bytes spell a character beyond ASCII, which a legacy code page hardly ever does."""
    return not data.decode(errors="ignore").isascii()


def parse(
    data: bytes, wanted: list[str], check_size: Callable[[int, int], None]
) -> tuple[list[str], list[pl.Series], Callable[[int], str], bool]:
    """The names, the columns as text, the line of each row, and whether semicolons delimit."""
    csv.field_size_limit(_SAMPLE_BYTES)
    sample = data[:_SAMPLE_BYTES].decode(errors="ignore").split("\n", 20 * _SAMPLE_LINES)
    sample = (
        sample[:-1] if len(sample) > 20 * _SAMPLE_LINES or len(data) > _SAMPLE_BYTES else sample
    )
    delimiter, width = _delimiter(sample)
    if delimiter == " ":
        data = re.sub(rb"(?m)^ +| +$|( +)", lambda match: b"\t" if match[1] else b"", data)
        return parse(data, wanted, check_size)
    rows = list(itertools.islice(_rows(sample, delimiter), _SAMPLE_LINES))
    names, skipped = _header(rows, width, wanted)
    offset = 0
    for _ in range(skipped):
        offset = data.find(b"\n", offset) + 1 or len(data)
    body = whole = data[offset:].rstrip(b"\n ")
    body = (
        re.sub(
            rb"\n(?: *|#[^\n" + re.escape(delimiter.encode()) + rb"]*)(?=\n|\Z)", b"", b"\n" + body
        )[1:]
        if len(names) > 1
        else _one_column(body, skipped)
    )
    if b' "' in body:
        body = re.sub(rb"(^|[\n" + re.escape(delimiter.encode()) + rb']) +"', rb'\1"', body)
    check_size(body.count(b"\n") + bool(body), len(names))

    def records() -> Iterator[tuple[int, list[str]]]:
        return _rows(io.StringIO(whole.decode()), delimiter, len(names) > 1)

    def line(row: int) -> str:
        return f"line {skipped + next(itertools.islice(records(), row, None))[0]}"

    # A first row of empty cells sets the width. It has a spare column, to catch rows that are too long.
    padded = delimiter.encode() * len(names) + b"\n" + body + b"\n"
    try:
        frame = pl.read_csv(
            padded,
            has_header=False,
            separator=delimiter,
            infer_schema=False,
            truncate_ragged_lines=True,
        )
    except pl.exceptions.ComputeError:
        found = (n for n, x in enumerate(io.BytesIO(whole), skipped + 1) if x.count(b'"') % 2)
        raise ValueError(f"line {next(found, skipped + 1)} has a stray quotation mark") from None
    *columns, spare = frame[1:].get_columns()
    if (extra := spare.str.strip_chars().str.len_bytes() > 0).any():
        raise ValueError(
            f"{line(extra.fill_null(False).arg_max() or 0)} has more than the {len(names)} cells "
            "of the header"
        )
    return names, columns, line, delimiter == ";"


def _rows(
    lines: Iterable[str], delimiter: str, comments: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are neither blank nor a comment, each with the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if len(cells) > 1 or (
            cells and (not comments or (cells[0].strip() and cells[0][0] != "#"))
        ):
            yield reader.line_num, [cell.strip() for cell in cells]


def _delimiter(sample: list[str]) -> tuple[str, int]:
    """The one that splits the most lines alike, and the number of cells that it gives."""

    def split(delimiter: str) -> tuple[int, int, list[list[str]]]:
        lines = (line.strip(" ") for line in sample)
        rows = [cells for _, cells in itertools.islice(_rows(lines, delimiter), _SAMPLE_LINES)]
        valued = [cells for cells in rows if any(map(is_value, cells))]
        widths = collections.Counter(len(cells) for cells in valued if len(cells) > 1)
        width, count = (widths.most_common(1) or [(1, 0)])[0]
        alike = sum(len(cells) == width for cells in rows) * (2 * count >= max(len(valued), 1))
        return alike, width, rows

    delimiter = max("\t;|,", key=lambda delimiter: split(delimiter)[0])
    delimiter = delimiter if split(delimiter)[0] else " "
    alike, width, rows = split(delimiter)
    heading = [*itertools.takewhile(lambda cells: not any(map(is_value, cells)), rows)]
    rest = [delimiter.join(cells) for cells in rows[len(heading) :] if not is_missing(cells[0])]
    # One name above numbers such as 1,5 or 1 200 is one column.
    lone = bool(heading) and len(heading[-1]) == 1 and delimiter in ", "
    if not alike or (lone and all(re.fullmatch(_GROUPED_NUMBER, line) for line in rest)):
        return ";", 1
    return delimiter, width


def _header(
    rows: list[tuple[int, list[str]]], width: int, wanted: list[str]
) -> tuple[list[str], int]:
    """The names, and the number of lines before the data. Titles and notes come before the names."""

    def is_word(cell: str) -> bool:
        return not is_value(cell) and not is_missing(cell)

    def is_title(cells: list[str]) -> bool:
        lone = not any(cells[1:]) and (width > 1 or not cells[0])
        return (lone or len(cells) < width) and not is_value(cells[0])

    def only_names(cells: list[str]) -> bool:
        return any(cells) and all(is_word(cell) for cell in cells if cell)

    def names_numbers(cells: list[str], below: list[list[str]]) -> bool:
        """Whether a row that holds numbers is a header all the same, as in `year,101,102`."""
        columns = [[x for x in column if not is_missing(x)] for column in zip(*below, strict=False)]
        typed = [bool(column) and all(map(is_value, column)) for column in columns]
        counted = cells == ["", *map(str, range(width - 1))]
        return counted or any(flag and is_word(x) for flag, x in zip(typed, cells, strict=False))

    for number, cells in rows[:50] if wanted else ():
        if {*map(normal, wanted)} <= {*map(normal, cells)} and any(map(is_word, cells)):
            return cells + [""] * (width - len(cells)), number
    found = None
    for i, (number, cells) in enumerate(rows):
        if found is None and is_title(cells):
            continue
        below = [cells for _, cells in rows[i + 1 : i + 20] if not only_names(cells)]
        if (
            only_names(cells)
            and not is_title(cells)
            or found is None
            and names_numbers(cells, below)
        ):
            found = cells, number
        elif any(map(is_value, cells)) or not is_title(cells) or width == 1:
            return found or ([str(i) for i in range(width)], number - 1)
    raise ValueError("it has no rows of numbers")


def _one_column(body: bytes, skipped: int) -> bytes:
    """Without a delimiter, an empty cell and a blank line look alike."""
    body = body.lstrip(b"\n")
    if (blank := re.search(rb"\n *\n", body)) is None:
        return body
    if re.search(rb"\S *\n *\S", body) is None:  # every other line is blank
        return re.sub(rb"\n\s*\n", b"\n", body)
    line = skipped + body.count(b"\n", 0, blank.start()) + 2
    raise ValueError(
        f"line {line} is blank, which may be a missing value or nothing; write NA there, or remove it"
    )
