"""What the data had beside numbers, kept with a result so that its frame and its picture show it."""

import abc
import dataclasses
import math
import sys
from collections.abc import Hashable, Sequence

import narwhals.stable.v2 as nw
import numpy as np

from .frames import (
    Column,
    Frame,
    choose_library,
    columns_of,
    frame_of,
    frequency_of,
    is_table,
    library_of,
    series_of,
)
from .names import TableNames
from .spacing import Grid, find_grid
from .stack import Stack, unused
from .transforms import PLAIN, Transform


class Labels(abc.ABC):
    """`horizon` is the number of steps of a forecast, or 0 for the steps of the data themselves."""

    library: str | None
    horizon: int

    @abc.abstractmethod
    def times(self, series: int, ahead: bool) -> np.ndarray:
        """Of one series' data or of its forecast, in a type that can be plotted."""

    @abc.abstractmethod
    def lengths(self) -> Sequence[int] | np.ndarray:
        """The number of steps of each series of the data."""

    @abc.abstractmethod
    def keys(self, series: np.ndarray, rows: np.ndarray, library: str) -> dict[Hashable, Frame]:
        """The ids and the times of some steps. `rows` numbers them through all series."""

    @property
    @abc.abstractmethod
    def time_name(self) -> Hashable: ...

    @property
    def columns(self) -> list[str] | None:
        """The name of each entry of an observation."""
        return None

    @property
    def ids(self) -> list[str] | None:
        return None

    @property
    def id_columns(self) -> dict[str, np.ndarray]:
        return {}

    @property
    def transform(self) -> Transform:
        """From the data to the observations."""
        return PLAIN

    def frame(self, columns: dict[str, np.ndarray], library: str | None) -> Frame:
        """A row for each series and step of arrays of shape (*batch, T), without the padding."""
        library = choose_library(library or self.library)
        *batch, steps = next(iter(columns.values())).shape
        own = np.array(self.lengths())
        own = np.full_like(own, self.horizon) if self.horizon else own
        member, step = np.nonzero(np.arange(steps) < np.resize(own, math.prod(batch))[:, None])
        series = member % len(own)
        axes = np.unravel_index(member, batch) if batch else ()
        names = ["series"] if len(batch) == 1 else [f"axis{i}" for i in range(len(batch))]
        keys = self.keys(series, (np.cumsum(own) - own)[series] + step, library)
        numbered = len(batch) - (self.ids is not None and len(own) > 1)
        leading = {unused(names[i], keys): series_of(axes[i], library) for i in range(numbered)}
        values = {name: x.reshape(-1, steps)[member, step] for name, x in columns.items()}
        return frame_of(leading | keys, values, library)


@dataclasses.dataclass(frozen=True, eq=False)
class IndexLabels(Labels):
    """Of bare frames, or of arrays. Each series has an index of pandas, a column, an array or a length."""

    indexes: list[Frame | Column | int]
    library: str | None = None
    horizon: int = 0

    @staticmethod
    def of(items: Sequence[Frame], horizon: int) -> "IndexLabels":
        return IndexLabels([_index(item) for item in items], library_of(items[0]), horizon)

    @property
    def time_name(self) -> Hashable:
        if isinstance(self.indexes[0], np.ndarray):
            return "time"
        return getattr(self.indexes[0], "name", None)

    def lengths(self) -> list[int]:
        return [
            x if isinstance(x, int) else len(x.values if isinstance(x, Column) else x)
            for x in self.indexes
        ]

    def times(self, series: int, ahead: bool) -> np.ndarray:
        index = self._shown(series % len(self.indexes), ahead)
        return plottable(index.to_numpy() if isinstance(index, nw.Series) else index)

    def keys(self, series: np.ndarray, rows: np.ndarray, library: str) -> dict[Hashable, Frame]:
        first, *rest = parts = [
            self._shown(i, bool(self.horizon)) for i in range(len(self.indexes))
        ]
        if library == "pandas" and all(library_of(x) == "pandas" for x in parts):
            index = first.append(rest) if rest else first
            index = index if np.array_equal(rows, np.arange(len(index))) else index[rows]
            return {self.time_name: index}
        own = all(isinstance(x, nw.Series) and x.implementation.value == library for x in parts)
        if own:
            joined = nw.concat([x.alias("time").to_frame() for x in parts])["time"]
        else:
            joined = series_of(
                np.concatenate([self.times(i, bool(self.horizon)) for i in range(len(parts))]),
                library,
            )
        return {self.time_name or "step": joined[rows]}

    def _shown(self, series: int, ahead: bool) -> Frame:
        index = self.indexes[series]
        if isinstance(index, int):
            return index + np.arange(self.horizon) if ahead else np.arange(index)
        if ahead:
            return _following(index, self.horizon)
        return index.values if isinstance(index, Column) else index


@dataclasses.dataclass(frozen=True, eq=False)
class StackLabels(Labels):
    """Of a panel. `periods` is the frequency of the pandas periods that it was read from."""

    stack: Stack
    library: str | None = None
    horizon: int = 0
    periods: str | None = None

    @property
    def time_name(self) -> str:
        return self.stack.time_name

    @property
    def columns(self) -> list[str]:
        return self.stack.names

    @property
    def ids(self) -> list[str] | None:
        return self.stack.labels if self.stack.ids else None

    @property
    def id_columns(self) -> dict[str, np.ndarray]:
        return self.stack.ids

    @property
    def transform(self) -> Transform:
        return self.stack.transform

    def lengths(self) -> np.ndarray:
        return self.stack.lengths

    def times(self, series: int, ahead: bool) -> np.ndarray:
        stack, group = self.stack, np.array([series % len(self.stack.lengths)])
        if ahead:
            return stack.ahead(group, self.horizon)[1].typed()
        return stack.times.at(stack.times.values[stack.rows(group)[1]]).typed()

    def keys(self, series: np.ndarray, rows: np.ndarray, library: str) -> dict[Hashable, Frame]:
        stack, horizon = self.stack, self.horizon
        name, times = (
            stack.ahead(stack.everything, horizon) if horizon else (stack.time_name, stack.times)
        )
        shown: Frame = series_of(times.at(times.values[rows]), library)
        if self.periods and times.dated and library == "pandas":
            shown = shown.to_native().dt.to_period(self.periods)
        ids: dict[Hashable, Frame] = {
            key: series_of(x, library)[series] for key, x in stack.ids.items()
        }
        return ids | {name: shown}


def frame_by_series(
    labels: Labels | TableNames | None,
    name: str,
    rows: np.ndarray,
    columns: dict[str, np.ndarray],
    library: str | None,
) -> Frame:
    """A row for each series and each of `rows`, from arrays of shape (*batch, rows)."""
    library = choose_library(library or (labels.library if labels else None))
    batch = next(iter(columns.values())).shape[:-1]
    series, row = np.divmod(np.arange(math.prod(batch) * len(rows)), len(rows))
    keys: dict[Hashable, Frame] = {}
    ids = labels.id_columns if labels else {}
    if ids and all(x.shape == batch for x in ids.values()):
        keys |= {key: series_of(x[series], library) for key, x in ids.items()}
    elif batch:
        keys["series"] = series_of(series, library)
    keys[unused(name, keys)] = series_of(rows[row], library)
    return frame_of(keys, {key: x.ravel() for key, x in columns.items()}, library)


def plottable(time: Frame) -> np.ndarray:
    return np.asarray(time.to_timestamp() if hasattr(time, "to_timestamp") else time)


def _index(item: Frame) -> Frame | Column | int:
    if library_of(item) is None:
        return len(item)
    columns = columns_of(item)
    dates = next((x for x in columns if x.is_time and not x.key), None) if is_table(item) else None
    if hasattr(item, "iloc"):
        return item.index if dates is None else item.set_index(dates.name).index
    return dates or len(columns[0].values)


def _following(index: Frame | Column, count: int) -> Frame:
    """The next times of a regular index; else the numbers of the next steps."""
    ahead = np.arange(1, count + 1)
    if isinstance(index, Column):
        column, library = index, index.values.implementation.value
    elif frequency := frequency_of(index):
        pandas = sys.modules["pandas"]
        make = {"M": pandas.date_range, "m": pandas.timedelta_range, "O": pandas.period_range}
        return make[index.dtype.kind](index[-1], periods=count + 1, freq=frequency)[1:]
    else:
        column, library = columns_of(index.get_level_values(-1))[0], "pandas"
    size, times = len(column.values), column.times() if getattr(index, "nlevels", 1) == 1 else None
    grid = None
    if times is not None and size > 1 and (np.diff(times.values) > 0).all():
        grid = find_grid(times, np.ones(size - 1, bool))
    if times is None or not isinstance(grid, Grid) or grid.jumps.max() > 1:
        if library != "pandas":
            return size - 1 + ahead
        return sys.modules["pandas"].Index(size - 1 + ahead)
    later = series_of(
        times.at(grid.spacing.later(np.repeat(grid.nominal[-1], count), ahead)), library
    )
    if library != "pandas":
        return later.cast(column.values.dtype)
    return sys.modules["pandas"].Index(later.to_native())
