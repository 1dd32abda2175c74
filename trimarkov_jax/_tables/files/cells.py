"""What the text of a single cell looks like."""

import re
import unicodedata

MISSING = (
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing"),
    *("<na>", "#n/a", "#na", "\\n", "-", "--", "–", "—", ".", "..", "?"),
)

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(MONTHS)})[a-z]*+"
_VALUE = re.compile(
    rf"[-+−(]?[.,]?\d([-+\d.,:/'’ \u00a0\u202f)]|[etzqm](?![a-z])|[ap]m\b|utc|{_MONTH})*+"
    rf"|({_MONTH}\.?|q[1-4])[-/ ]\d[-\d,:./ apm]*",
    re.I,
)


def normal(name: str) -> str:
    """A name without its letter case and spacing."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_value(cell: str) -> bool:
    """Whether it could be a number or a date."""
    return len(cell) < 64 and _VALUE.fullmatch(cell) is not None
