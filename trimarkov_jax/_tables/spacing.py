"""The regular steps on which sorted times lie: a fixed size, or the slots of a calendar."""

import dataclasses
import datetime
from typing import NamedTuple, TypeAlias

import numpy as np

from .calendars import Every, Slots, find_slots
from .times import DAY, HOUR, SECOND, WEEK, Times

_FIXED_STEPS = {"hour": HOUR, "day": DAY, "week": WEEK}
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
        if moved.dtype.kind != "f":
            return moved
        return moved.round(9 - int(np.floor(np.log10(self.size))))

    def __str__(self) -> str:
        if self.dated:
            return str(datetime.timedelta(microseconds=int(self.size))).removesuffix(", 0:00:00")
        return f"{self.size:.6g}" if isinstance(self.size, float) else str(self.size)


Spacing: TypeAlias = Fixed | Slots


def season_of(spacing: Spacing | None) -> int | None:
    """The steps of the shortest usual season of a calendar: 1 if it has none, and None with no dates."""
    if isinstance(spacing, Slots):
        count = max(len(spacing.offsets), 1)
        if spacing.monthly:
            return 1 if 12 % spacing.period else 12 // spacing.period * count
        in_a_day = len({x % DAY for x in spacing.offsets})
        return 4 * count if spacing.period > WEEK else in_a_day if in_a_day > 1 else count
    if spacing is None or not spacing.dated:
        return None
    spans = (x for x in (DAY, HOUR, 60 * SECOND, WEEK, 52 * WEEK) if x % spacing.size == 0)
    return next((int(x // spacing.size) for x in spans if 1 < x // spacing.size <= 300), 1)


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
    is_dated = times.style not in ("number", "duration", "clock")
    if every == "year" and not is_dated:
        return _grid(Fixed(1), gaps, gaps % 1 != 0, within, values)
    if is_dated and every in _FIXED_STEPS:
        return _roughly(times, within, _FIXED_STEPS[every], 0.5)
    if is_dated and (slots := find_slots(times, within, every)) is not None:
        counts, off, nominal = slots.place(values)
        if off.any():
            return int(off.argmax())
        spacing, counts, values = slots, counts[within], nominal
    elif not len(gaps):
        spacing = Fixed(WEEK if times.style == "week" else DAY if times.dated else 1, times.dated)
        counts = gaps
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
