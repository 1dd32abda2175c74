"""The regular steps on which sorted times lie: a fixed size, whole months, or working days."""

import dataclasses
import datetime
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .times import DAY, HOUR, SECOND, WEEK, Times, days_of, microseconds, months_of, weekdays

Every: TypeAlias = Literal["day", "business-day", "week", "month", "year"]

_MONDAY_TO_FRIDAY = (True,) * 5 + (False,) * 2
_JITTER = 0.2
"""The share of a step by which the gap between two times may be off."""

_ROUND_SECONDS = (1, 2, 3, 5, 10, 15, 20, 30)
_ROUND_STEPS = np.array(
    [m * 10**k for m in (1, 2, 4, 5, 25) for k in range(5)]
    + [m * unit for m in _ROUND_SECONDS for unit in (SECOND, 60 * SECOND)]
    + [m * HOUR for m in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
    + [m * 10**5 for m in (1, 2, 5)]
)


@dataclasses.dataclass(frozen=True)
class Fixed:
    size: float
    dated: bool = False

    def later(self, start: np.ndarray, steps: np.ndarray) -> np.ndarray:
        moved = start + steps * self.size
        return (
            moved
            if moved.dtype.kind != "f"
            else moved.round(9 - int(np.floor(np.log10(self.size))))
        )

    def __str__(self) -> str:
        if self.dated:
            return str(datetime.timedelta(microseconds=int(self.size))).removesuffix(", 0:00:00")
        return f"{self.size:.6g}" if isinstance(self.size, float) else str(self.size)


@dataclasses.dataclass(frozen=True)
class Months:
    """`day` says where in its month each time is, unless it is on one day of the month."""

    size: int
    day: Literal["same", "last", "last weekday", "first weekday"] = "same"

    def later(self, start: np.ndarray, steps: np.ndarray) -> np.ndarray:
        month = months_of(start)
        target = month + (steps * self.size).astype("timedelta64[M]")
        first = target.astype("datetime64[D]")
        last = (target + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")
        if self.day == "same":
            day = np.minimum(first + (days_of(start) - month.astype("datetime64[D]")), last)
        elif self.day == "first weekday":
            day = np.busday_offset(first, 0, "forward")
        else:
            day = last if self.day == "last" else np.busday_offset(last, 0, "backward")
        return microseconds(day) + start % DAY

    def __str__(self) -> str:
        return f"{self.size} month{'s' * (self.size > 1)}"


@dataclasses.dataclass(frozen=True)
class Workdays:
    week: tuple[bool, ...] = _MONDAY_TO_FRIDAY

    def later(self, start: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return (
            microseconds(np.busday_offset(days_of(start), steps, "raise", self.week)) + start % DAY
        )

    def __str__(self) -> str:
        return "1 business day"


Spacing: TypeAlias = Fixed | Months | Workdays


class Grid(NamedTuple):
    """`jumps[i]` steps lead from row i to the next. `nominal` has each row's time, less any jitter."""

    spacing: Spacing
    jumps: np.ndarray
    nominal: np.ndarray


def find_grid(times: Times, within: np.ndarray, every: Every | None = None) -> Grid | int:
    """The grid of increasing times, or the number of a row that is off any grid.

    `within` flags the pairs of consecutive rows that are of one series.
    """
    values, gaps = times.values, np.diff(times.values)[within]
    calendar = times.style not in ("number", "duration", "clock")
    if calendar and (months := _monthly(times, within, every)) is not None:
        spacing, counts = months
    elif calendar and (workdays := _working_week(times, within, every)) is not None:
        if (off := ~np.take(workdays.week, weekdays(values))).any():
            return int(off.argmax())
        days = days_of(values)
        spacing, counts = workdays, np.busday_count(days[:-1], days[1:], workdays.week)[within]
    elif calendar and every in ("day", "week"):
        return _roughly(times, within, DAY if every == "day" else WEEK, 0.5)
    elif not len(gaps):
        spacing, counts = (
            Fixed(WEEK if times.style == "week" else DAY if times.dated else 1, times.dated),
            gaps,
        )
    elif values.dtype.kind == "f":
        return _of_floats(values, within)
    else:
        return _of_integers(times, within)
    return _grid(spacing, counts, counts < 1, within, values)


def _grid(
    spacing: Spacing, counts: np.ndarray, off: np.ndarray, within: np.ndarray, values: np.ndarray
) -> Grid | int:
    if off.any():
        return int(np.flatnonzero(within)[off.argmax()]) + 1
    jumps = np.ones(len(within), np.int64)
    jumps[within] = counts
    return Grid(spacing, jumps, values)


def _monthly(
    times: Times, within: np.ndarray, every: Every | None
) -> tuple[Months, np.ndarray] | None:
    values, gaps = times.values, np.diff(times.values)[within]
    if every is None and not len(gaps):
        return (
            (Months(3 if times.style == "quarter" else 1), gaps)
            if times.style in ("month", "quarter")
            else None
        )
    if every not in ("month", "year") and (
        every or gaps.min() < 25 * DAY or np.gcd.reduce(gaps) == 28 * DAY
    ):
        return None
    months = np.diff(months_of(values).astype(np.int64))[within]
    if every is None and (months.min() < 1 or (abs(gaps / DAY - 30.44 * months) >= 6).any()):
        return None
    size = 12 if every == "year" else 1 if every else int(np.gcd.reduce(months))
    found = (Months(size, day) for day in ("last", "last weekday", "first weekday"))
    same = np.ptp(days_of(values) - months_of(values)) == np.timedelta64(0, "D")
    fitting = (
        x
        for x in found
        if (x.day == "last" or not same) and (x.later(values, 0 * values) == values).all()
    )
    return next(fitting, Months(size)), np.where(months % size, 0, months // size)


def _working_week(times: Times, within: np.ndarray, every: Every | None) -> Workdays | None:
    """Daily times that skip the same days of every week."""
    if every is not None or times.style == "yearless":
        return Workdays() if every == "business-day" else None
    gaps = np.diff(times.values)[within]
    if not len(gaps) or gaps.min() != DAY or (gaps % DAY).any():
        return None
    week = tuple((np.bincount(weekdays(times.values), minlength=7) > 0).tolist())
    weekends = np.count_nonzero((np.diff(weekdays(times.values))[within] < 0) & (gaps <= 4 * DAY))
    if not any(week[5:]):
        unbroken = len(gaps) >= 5 and gaps.max() == 3 * DAY
        return Workdays() if weekends >= 2 or (weekends and unbroken) else None
    return Workdays(week) if 5 <= sum(week) < 7 and weekends >= 4 else None


def _of_floats(values: np.ndarray, within: np.ndarray) -> Grid | int:
    gaps = np.diff(values)[within]
    first = np.mean(gaps[gaps < 1.3 * gaps.min()])
    for step, slack in ((first, 0.15), (np.median(gaps), _JITTER)):
        counts = np.round(np.minimum(gaps / step, 2.0**52))
        off = (abs(gaps / step - counts) > slack) | (counts < 1)
        if not off.any():
            break
    return _grid(Fixed(float(gaps.sum() / counts.sum())), counts, off, within, values)


def _of_integers(times: Times, within: np.ndarray) -> Grid | int:
    gaps = np.diff(times.values)[within]
    unit, usual = int(np.gcd.reduce(gaps)), int(np.sort(gaps)[(len(gaps) - 1) // 2])
    exact = _grid(Fixed(unit, times.dated), gaps // unit, gaps < 0, within, times.values)
    if not (gaps % usual).any():
        return exact
    if (
        times.dated
        and abs(usual - WEEK) <= DAY == unit
        and 2 * np.count_nonzero(gaps == WEEK) >= len(gaps) - 1
    ):
        near = _roughly(times, within, WEEK, 0.5)  # a holiday moves a day or three
    elif usual > 10 * unit or (usual >= 5 * unit and (times.dated or len(gaps) >= 20)):
        near = _roughly(times, within, _round_step(gaps, usual, times.dated), _JITTER)
    else:
        return exact
    return near if isinstance(near, Grid) or usual > 10 * unit else exact


def _round_step(gaps: np.ndarray, usual: int, dated: bool) -> int:
    """The mean step, or a round one if the jitter can account for the difference."""
    single = gaps[abs(gaps - usual) < usual / 2]
    mean = single.mean()
    steps = _ROUND_STEPS if dated else np.append(_ROUND_STEPS, _ROUND_STEPS // SECOND)
    nearest = steps[abs(steps - mean).argmin()]
    return int(
        nearest if abs(nearest - mean) <= 3 * single.std() / len(single) ** 0.5 else round(mean)
    )


def _roughly(times: Times, within: np.ndarray, step: int, slack: float) -> Grid | int:
    """Each series gets the phase of the median of its times, if they keep to one."""
    values, gaps = times.values, np.diff(times.values)[within]
    counts = np.round(gaps / step).astype(np.int64)
    off = (counts < 1) | (abs(gaps / step - counts) > slack)
    if not isinstance(grid := _grid(Fixed(step, times.dated), counts, off, within, values), Grid):
        return grid
    series = np.append(0, np.cumsum(~within))
    phases, sizes = values - step * np.append(0, np.cumsum(grid.jumps)), np.bincount(series)
    middle = phases[np.lexsort((phases, series))][np.cumsum(sizes) - sizes + (sizes - 1) // 2]
    on_the_dot = (middle + step // 2) // step * step
    error = phases - np.where(abs(middle - on_the_dot) < step / 10, on_the_dot, middle)[series]
    drifts = np.bincount(series, abs(error) > step / 2) > 0
    return grid._replace(nominal=np.where(drifts[series], values, values - error))
