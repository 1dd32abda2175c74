"""What the text of a single cell, or the name of a column, looks like."""

import re
import unicodedata

MISSING = (
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing"),
    *("<na>", "#n/a", "#na", "\\n", "-", "--", "–", "—", ".", "..", "?"),
)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
CURRENCY = r"(?:[A-Z]{1,2})?[$€£¥₹₩₽₺]"

TIME_NAMES = frozenset(
    "time date datetime date_time timestamp ds year yr quarter month week day period step t".split()  # noqa: SIM905
)
ID_NAMES = frozenset({"id", "series", "series_id", "unique_id"})
FIRST_YEAR, LAST_YEAR = 1500, 2200
"""A number in this range may be a year, where the rest of its column bears that out."""

_MONTH = rf"({'|'.join(MONTHS)})[a-z]*+"
VALUE = (
    rf"[-+−(]?({CURRENCY} ?)?[-−]?[.,]?\d([-+\d.,:/'’ \u00a0\u202f)%]|[etzqmw](?![a-z])|[ap]m\b|utc"
    rf"|{_MONTH}|{CURRENCY})*+|({_MONTH}\.?|q[1-4])[-/ ]\d[-\d,:./ apm]*"
)
_VALUE = re.compile(VALUE, re.I)
_YEAR = re.compile(r"(?:[xy]|yr|fy)?(\d{4})(?:\.0| ?\[yr\d{4}\])?", re.I)
_NUMBERED = re.compile(r"(?:v|x|t|d_|f)(\d+)", re.I)


def normal(name: str) -> str:
    """A name without its letter case and spacing."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_value(cell: str) -> bool:
    """Whether it could be a number or a date."""
    return len(cell) < 64 and _VALUE.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return not is_value(cell) and not is_missing(cell)


def is_date(cell: str) -> bool:
    """Whether it could be a date or a time of day, and not a number."""
    shaped = re.search(r"\d[-/:]\d|\d\d?\.\d\d?\.\d|[a-df-z]", re.sub(CURRENCY, "", cell), re.I)
    return shaped is not None and is_value(cell) and not is_missing(cell)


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
