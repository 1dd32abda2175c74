"""Times as numbers that sort, with what it takes to show them as the data did."""

from typing import NamedTuple

import numpy as np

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
        return (
            (self.values - (self.offset or 0)).astype("datetime64[us]")
            if self.dated
            else self.values
        )


def months_of(values: np.ndarray) -> np.ndarray:
    return values.astype("datetime64[us]").astype("datetime64[M]")


def days_of(values: np.ndarray) -> np.ndarray:
    return (values // DAY).astype("datetime64[D]")


def microseconds(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[us]").astype(np.int64)


def weekdays(values: np.ndarray) -> np.ndarray:
    """0 is Monday."""
    return (values // DAY + 3) % 7
