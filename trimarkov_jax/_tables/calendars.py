"""Calendars: a pattern of slots that repeats each day, week, retail quarter or few months."""

import dataclasses
from typing import Literal, TypeAlias

import numpy as np

from .times import DAY, WEEK, Times, days_of, microseconds, months_of, weekdays

Every: TypeAlias = Literal["hour", "day", "business-day", "week", "month", "quarter", "year"]
Roll: TypeAlias = Literal["forward", "backward"] | None

_MONDAY = 4 * DAY
"""The first after 1970 began."""

_MONTHS_OF = {"month": 1, "quarter": 3, "year": 12}
_MOST_MOVED = 4 * DAY
"""By a holiday beside a weekend."""

_YEAR = 365.25 * DAY


@dataclasses.dataclass(frozen=True)
class Slots:
    """Times at the same `offsets` into each cycle.

    Attributes:
        offsets: in microseconds. In a month they are whole days, and a negative one counts from its
            end. With none, each series keeps its own day of the month.
        period: the microseconds of a cycle, or with `monthly`, its months.
        origin: the start of some cycle that is not monthly.
        roll: where a slot goes that falls on a closed day.
        open_days: from Monday to Sunday, a 1 for each day that is not closed.
        slack: how far a time may be from its slot.
    """

    offsets: tuple[int, ...]
    period: int
    monthly: bool = False
    origin: int = _MONDAY
    roll: Roll = None
    open_days: str = "1111100"
    slack: float = 0

    def later(self, start: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if self.monthly and len(self.offsets) < 2:
            months = months_of(start)
            own = self.offsets or (start - start % DAY - microseconds(months),)
            return (
                self._in_months(months + (steps * self.period).astype("m8[M]"), own[0])
                + start % DAY
            )
        index, shift = self._nearest(start)
        return self._time(index + steps) + (start % DAY if self.monthly else shift)

    def place(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps from each time to the next, whether each is off its slot, and that slot's time."""
        if self.monthly and len(self.offsets) < 2:
            months = np.diff(months_of(values).astype(np.int64))
            counts = np.where(months % self.period, 0, months // self.period)
            return counts, np.zeros(len(values), bool), values
        if self.slack == np.inf:  # a year of 53 weeks moves all that follow
            counts = np.round(np.diff(values) * len(self.offsets) / self.period).astype(np.int64)
            return counts, np.zeros(len(values), bool), values
        index, shift = self._nearest(values)
        shift -= values % DAY * self.monthly
        return np.diff(index), abs(shift) > self.slack, values - shift

    def steps_of_season(self, period: float) -> float | None:
        """What a season should be, if `period` counts a day, a week or a year as if none were closed."""
        if self.monthly or self.period > WEEK:
            return None
        unit = np.diff([*self.offsets, self.offsets[0] + self.period]).min()
        in_a_day = len({x % DAY for x in self.offsets})
        rate = len(self.offsets) / self.period
        for span, steps in ((DAY, in_a_day), (WEEK, WEEK * rate), (_YEAR, _YEAR * rate)):
            if abs(period * unit / span - 1) < 0.004 and abs(steps - period) >= 0.5:
                return round(steps, 2)
        return None

    def _time(self, index: np.ndarray) -> np.ndarray:
        cycle, slot = np.divmod(index, len(self.offsets))
        offsets = np.array(self.offsets)[slot]
        if self.monthly:
            return self._in_months(cycle.astype("datetime64[M]"), offsets)
        return self.origin + cycle * self.period + offsets

    def _in_months(self, months: np.ndarray, offsets: np.ndarray | int) -> np.ndarray:
        first, end = microseconds(months), microseconds(months + np.timedelta64(1, "M"))
        times = np.minimum(np.where(np.less(offsets, 0), end, first) + offsets, end - DAY)
        if self.roll is None:
            return times
        return microseconds(np.busday_offset(days_of(times), 0, self.roll, self.open_days))

    def _nearest(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of the nearest slot, and how much later each time is than it."""
        count = len(self.offsets)
        if self.monthly:
            cycle = months_of(values).astype(np.int64)
            near = cycle * count + np.arange(-1, count + 1)[:, None]
        else:
            cycle, phase = np.divmod(values - self.origin, self.period)
            near = cycle * count + np.searchsorted(self.offsets, phase) - np.arange(2)[:, None]
        shifts = values - self._time(near)
        best = abs(shifts).argmin(axis=0), np.arange(len(values))
        return near[best], shifts[best]

    def __str__(self) -> str:
        count = len(self.offsets)
        if self.monthly:
            return (
                f"1/{count} month" if count > 1 else f"{self.period} month{'s' * (self.period > 1)}"
            )
        if self.period == WEEK and len({x % DAY for x in self.offsets}) == 1:
            return "1 business day" + f" of a {count}-day week" * (count != 5)
        return f"1 of {count} in a {({DAY: 'day', WEEK: 'week'}).get(self.period, 'quarter')}"


def find_slots(times: Times, within: np.ndarray, every: Every | None) -> Slots | None:
    """`within` flags the pairs of consecutive times that are of one series."""
    values, gaps = times.values, np.diff(times.values)[within]
    if every == "business-day":
        return _on_weekdays(np.arange(5), values[:1] % DAY)
    if every is not None:
        return _monthly(values, _MONTHS_OF[every])
    if not len(gaps):
        return _monthly(values, _MONTHS_OF[times.style]) if times.style in _MONTHS_OF else None
    if gaps.min() >= 25 * DAY and np.gcd.reduce(gaps) != 28 * DAY:
        months = np.diff(months_of(values).astype(np.int64))[within]
        fits = months.min() >= 1 and (abs(gaps / DAY - 30.44 * months) < 6).all()
        size = max(int(np.gcd.reduce(months)), 1)
        by_weeks = _in_whole_weeks(values, size) if not np.ptp(weekdays(values)) else None
        return by_weeks or (_monthly(values, size) if fits else None)
    if (gaps == gaps[0]).all() or times.style == "yearless":
        return None
    stamps, usual = np.unique(values), np.median(gaps)
    if usual < WEEK:
        return _weekly(stamps, usual)
    return _within_months(stamps) if not np.ptp(values % DAY) and np.ptp(weekdays(values)) else None


def _monthly(values: np.ndarray, size: int) -> Slots:
    """One time a month: at its end, on its last or first weekday, or else on each series' own day."""
    own, stamps = Slots((), size, True), np.unique(values)
    same = not np.ptp(days_of(stamps) - months_of(stamps)).astype(int)
    rules: list[tuple[int, Roll]] = [(-DAY, None), (-DAY, "backward"), (0, "forward")]
    for offset, roll in rules[: 1 if same else 3]:
        rule = Slots((offset,), size, True, roll=roll)
        shifts = stamps - rule.later(stamps, 0 * stamps)
        moved = abs(shifts) > 0
        if not moved.any() or (roll and moved.mean() <= 0.2 and abs(shifts).max() <= _MOST_MOVED):
            return rule
    return own


def _within_months(stamps: np.ndarray) -> Slots | None:
    """Two or three times a month, such as the 15th and the last day; a weekend may move them."""
    days, months = stamps - stamps % DAY, months_of(stamps)
    at_end = months_of(stamps + DAY) != months
    offsets, counts = np.unique(
        np.where(at_end, -DAY, days - microseconds(months)), return_counts=True
    )
    count = len(np.unique(months))
    offsets = sorted(offsets[2 * counts > count - 1].tolist(), key=lambda x: (x < 0, x))
    if count < 3 or not 2 <= len(offsets) <= 4:
        return None
    for roll in (None, "backward", "forward"):
        rule = Slots(tuple(offsets), 1, True, roll=roll, slack=_MOST_MOVED)
        steps, off, nominal = rule.place(stamps)
        if not off.any() and steps.min() >= 1 and (nominal != stamps).mean() <= 0.1:
            return rule
    return None


def _in_whole_weeks(values: np.ndarray, size: int) -> Slots | None:
    """Retail periods, or such as each month's second Tuesday. A year may fit both, and is then retail."""
    stamps, day = np.unique(values), weekdays(values[:1])[0]
    retail, only = _retail(stamps), "0" * day + "1" + "0" * (6 - day)
    if (
        retail is not None
        and (retail.later(stamps[-1:], np.arange(1 - len(stamps), 1)) == stamps).all()
    ):
        return retail
    for offset in (-DAY, 0, WEEK, 2 * WEEK, 3 * WEEK) if len(stamps) > 3 else ():
        roll = "backward" if offset < 0 else "forward"
        rule = Slots((offset,), size, True, roll=roll, open_days=only)
        if (rule.later(stamps, 0 * stamps) == stamps).all():
            return rule
    return retail


def _retail(stamps: np.ndarray) -> Slots | None:
    """Periods of four or five weeks, three to a quarter of 13. The last ones give the pattern."""
    weeks, rest = np.divmod(np.diff(stamps), WEEK)
    if rest.any() or len(weeks) < 6 or not np.isin(weeks, (4, 5, 6)).mean() >= 0.8:
        return None
    steps = np.append(0, np.cumsum(np.round(weeks * 3 / 13))).astype(int)
    phase = (steps[:-1] - steps[-1]) % 3
    usual = np.array([np.median(weeks[phase == i]) if (phase == i).any() else 0 for i in range(3)])
    if sorted(usual) != [4, 4, 5] or (weeks == usual[phase]).mean() < 0.75:
        return None
    offsets = (WEEK * np.append(0, np.cumsum(usual[:2])).astype(int)).tolist()
    return Slots(tuple(offsets), 13 * WEEK, origin=int(stamps[-1]), slack=np.inf)


def _weekly(stamps: np.ndarray, usual: float) -> Slots | None:
    """Some hours of each day, or some days of each week, or both."""
    clock, days = np.unique(stamps % DAY), np.unique(stamps - stamps % DAY)
    if len(clock) > 1 and usual >= DAY:
        return None
    if len(clock) > 1 and (whole := _repeating(stamps, WEEK)) is not None:
        return Slots(tuple(whole.tolist()), WEEK)
    hours = _repeating(stamps, DAY) if len(clock) > 1 else None
    open_days = _open_days(days, len(clock) > 1)
    if open_days is not None and (hours is not None or _is_even(clock, DAY)):
        return _on_weekdays(open_days, clock)
    return None if hours is None else Slots(tuple(hours.tolist()), DAY)


def _on_weekdays(days: np.ndarray, clock: np.ndarray) -> Slots:
    return Slots(tuple((DAY * days[:, None] + clock).ravel().tolist()), WEEK)


def _open_days(days: np.ndarray, has_hours: bool) -> np.ndarray | None:
    """Monday to Friday is so usual that it needs less proof than any other set."""
    week, gaps = weekdays(days), np.diff(days)
    weekends = np.count_nonzero((np.diff(week) < 0) & (gaps <= 4 * DAY))
    slots = _repeating(days, WEEK)
    if slots is not None and (len(slots) < 4 or week.max() > 4 or len(days) >= 16):
        return slots // DAY
    unbroken = len(gaps) >= 5 - has_hours and gaps.max() == 3 * DAY
    is_daily = len(gaps) and gaps.min() == DAY
    is_business = is_daily and week.max() < 5 and (weekends >= 2 or (weekends and unbroken))
    return np.arange(5) if is_business else None


def _repeating(stamps: np.ndarray, period: int) -> np.ndarray | None:
    """The offsets into a cycle at which there are times, if the others are too often empty for chance."""
    cycles, phases = np.divmod(stamps - _MONDAY, period)
    offsets, counts = np.unique(phases, return_counts=True)
    seen = len(np.unique(cycles))
    if _is_even(offsets, period) or seen < 3:
        return None
    possible = seen - (offsets < phases[0]) - (offsets > phases[-1])
    missed = max(1 - len(stamps) / possible.sum(), 0.02)
    is_sure = seen > 3 or np.diff([*offsets, offsets[0] + period]).max() >= period / 4
    # A slot that is closed is missed in every cycle.
    by_chance = len(offsets) * missed ** (seen - 1) > 0.05
    return offsets if is_sure and not by_chance and (2 * counts >= possible).all() else None


def _is_even(offsets: np.ndarray, period: int) -> bool:
    return not np.ptp(np.diff([*offsets, offsets[0] + period]))
