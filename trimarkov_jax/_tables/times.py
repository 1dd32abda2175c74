"""Times as numbers that sort, with what it takes to show them as the data did."""

from typing import NamedTuple

import numpy as np

from .cells import MONTHS, WEEKDAYS

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
WEEK = 7 * DAY


class Times(NamedTuple):
    """Dates are microseconds since 1970, and durations are microseconds.

    Attributes:
        style: "number", "duration", "clock", "quarter", "month", "week", "day", "yearless", or a
            format for dates with a time of day.
        zone: the zone in which a frame shows them, if they have one.
        offset: how far such times are ahead of UTC; None if they are the zone's own wall clock.
    """

    values: np.ndarray
    style: str = "number"
    zone: str | None = None
    offset: int | None = None

    @property
    def dated(self) -> bool:
        return self.style != "number"

    def at(self, values: np.ndarray) -> "Times":
        return self._replace(values=values)

    def typed(self) -> np.ndarray:
        """As NumPy's dates or durations. Those with an offset are in UTC."""
        if self.style in ("duration", "clock"):
            return self.values.astype("timedelta64[us]")
        if self.dated:
            return (self.values - (self.offset or 0)).astype("datetime64[us]")
        return self.values


def months_of(values: np.ndarray) -> np.ndarray:
    return values.astype("datetime64[us]").astype("datetime64[M]")


def days_of(values: np.ndarray) -> np.ndarray:
    return (values // DAY).astype("datetime64[D]")


def microseconds(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[us]").astype(np.int64)


def weekdays(values: np.ndarray) -> np.ndarray:
    """0 is Monday."""
    return (values // DAY + 3) % 7


def keeps_to_wall_clock(local: np.ndarray, utc: np.ndarray) -> bool:
    """Whether zoned times are dates, or come at the same local hours across a change of the clocks."""
    if not np.ptp(local - utc):
        return not (local % DAY).any()
    instants, first = np.unique(utc, return_index=True)
    across = np.diff(instants)[np.diff((local - utc)[first]) != 0]
    is_sparse = across.min(initial=DAY) >= 2 * HOUR  # or the clocks skip or repeat some of them
    return bool(is_sparse) and len(np.unique(local % DAY)) < len(np.unique(utc % DAY))


def starts_of_periods(numbers: np.ndarray, unit: str) -> np.ndarray:
    """Of pandas' periods, which it numbers from 1970. `unit` is such as "M", "Q-DEC" or "W-SUN"."""
    kind, _, last = unit.upper().partition("-")
    if kind in ("Q", "Y", "A"):
        months = numbers * (3 if kind == "Q" else 12) + MONTHS.index(last.lower() or "dec") - 11
        return months.astype("datetime64[M]").astype("datetime64[us]")
    if kind == "W":
        days = 7 * numbers - 10 + (WEEKDAYS.index(last.lower() or "sun") + 1) % 7
        return days.astype("datetime64[D]").astype("datetime64[us]")
    if (own := {"M": "M", "D": "D", "H": "h", "MIN": "m", "S": "s"}.get(kind)) is None:
        raise ValueError(f"its periods of {unit!r} are not read here; save them as dates")
    return numbers.astype(f"datetime64[{own}]").astype("datetime64[us]")
