"""What the text of a single cell, or the name of a column, looks like."""

import functools
import re
import unicodedata

MISSING = (
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing"),
    *("<na>", "#n/a", "#na", "\\n", "-", "--", "–", "—", ".", "..", "?"),
)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
CURRENCY = r"(?:[A-Z]{1,2})?[$€£¥₹₩₽₺]"

TIME_NAMES = frozenset(
    {"time", "date", "datetime", "date_time", "timestamp", "ds", "step", "t"}
    | {"year", "yr", "quarter", "month", "week", "day", "period", "time_period", "ref_date"}
)
ID_NAMES = frozenset({"id", "series", "series_id", "unique_id"})
FIRST_YEAR, LAST_YEAR = 1500, 2200
"""A number in this range may be a year, where the rest of its column bears that out."""

FLAG = r"(?:\s*(?:[*#†‡]+|[(\[][a-z]{1,3}[)\]])|\s+(?:[cdefprsuvz]{1,3}|b[cdefprsuz]?|(?-i:A)))"
"""A mark after a number, as for an estimate. It takes no letter that may multiply, such as k or m."""

_MARKS = r"-+|\.+|…|:(?: ?[a-z]{1,3})?|\[[a-z]\]|\([a-z]{1,2}\)"
ABSENT = rf"(?:{'|'.join(map(re.escape, MISSING))}|{_MARKS})\*?"
ERROR = r"#[A-Z/0]+[!?]"
"""A spreadsheet's. It stands where a number should, and is refused there."""

_MONTH = rf"({'|'.join(MONTHS)})[a-z]*+"
VALUE = (
    rf"{ERROR}|[-+−(]?({CURRENCY} ?)?[-−]?[.,]?\d([-+\d.,:/'’ \u00a0\u202f)%]|[etzqmw](?![a-z])"
    rf"|[ap]m\b|utc|{_MONTH}|{CURRENCY})*+"
    rf"|({_MONTH}\.?|q[1-4])[-/ ]\d[-\d,:./ apm]*"
)
_VALUE, _ABSENT = re.compile(VALUE, re.I), re.compile(ABSENT, re.I)
_LAST_FLAG = re.compile(f"{FLAG}$", re.I)
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_YEAR = re.compile(r"(?:[xy]|yr|fy)?(\d{4})(?:\.0| ?\[yr\d{4}\])?", re.I)
_NUMBERED = re.compile(r"(?:v|x|t|d_|f)(\d+)", re.I)


@functools.lru_cache(2**16)
def normal(name: str) -> str:
    """A name without its letter case and spacing."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def is_missing(cell: str) -> bool:
    return _ABSENT.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether it could be a number or a date."""
    if len(cell) >= 64:
        return False
    return bool(_PLAIN.fullmatch(cell) or _VALUE.fullmatch(_LAST_FLAG.sub("", cell)))


def is_word(cell: str) -> bool:
    return not is_value(cell) and not is_missing(cell)


def is_date(cell: str) -> bool:
    """Whether it could be a date or a time of day, and not a number."""
    if _PLAIN.fullmatch(cell) or not is_value(cell) or is_missing(cell):
        return False
    bare = re.sub(f"{CURRENCY}|{ERROR}|{FLAG}$", "", cell)
    return re.search(r"\d[-/:]\d|\d\d?\.\d\d?\.\d|[a-df-z]", bare, re.I) is not None


def is_key(name: str) -> bool:
    """Whether it is a usual name for the times or the ids."""
    return normal(name) in TIME_NAMES | ID_NAMES


def time_in_name(name: str) -> str | None:
    """The year or the date that heads a column, as in `1960`, `1960 [YR1960]` or `1/22/20`."""
    if match := _YEAR.fullmatch(name):
        return match[1] if FIRST_YEAR <= int(match[1]) <= LAST_YEAR else None
    compact = re.fullmatch(r"(19|20)\d\d[0-5]\d([0-3]\d)?", name)
    return name if compact or is_date(name) else None


def step_in_name(name: str) -> str | None:
    """The number in a name such as `V12` or `d_12`."""
    return match[1] if (match := _NUMBERED.fullmatch(name)) else None
