"""Data frames, from whichever library the user has: their index on the way in, and on the way out."""

import importlib.util
from collections.abc import Hashable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._io.extras import require
from .._pytrees import checks

Frame: TypeAlias = Any
"""A frame, a column or an index of pandas or Polars, neither of which need be installed."""

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Labels(NamedTuple):
    """What the data had beside numbers. `indexes` holds one index, or one for each series of a list."""

    library: str | None
    name: Hashable
    indexes: list[Frame]
    horizon: int = 0

    def times(self, series: int) -> Frame:
        index = self.indexes[series % len(self.indexes)]
        return _following(index, self.horizon) if self.horizon else index


def is_time(column: Frame) -> bool:
    """Whether a column of a frame holds dates, and so is an index instead of an observation."""
    return str(column.dtype).lower().startswith(("date", "period", "timestamp"))


def columns_of(frame: Frame) -> list[Frame]:
    cells = frame.iloc if hasattr(frame, "iloc") else frame
    return [cells[:, i] for i in range(len(frame.columns))]


def labels_of(y: Frame, listed: bool, horizon: int = 0) -> Labels | None:
    """`listed` says that `y` is a list of series."""
    items = y if listed else [y]
    if not listed and not hasattr(y, "to_numpy"):
        return None
    library = type(items[0]).__module__.partition(".")[0]
    indexes = [_index(item) for item in items]
    name = getattr(indexes[0], "name", None)
    return Labels(library if library in ("pandas", "polars") else None, name, indexes, horizon)


def _index(item: Frame) -> Frame:
    dates = [x for x in columns_of(item) if is_time(x)] if hasattr(item, "columns") else []
    if hasattr(item, "iloc"):
        return item.set_index(dates[0].name).index if dates else item.index
    return dates[0] if dates else np.arange(len(item))


def _following(index: Frame, count: int) -> Frame:
    """The next times of a regular index; else the numbers of the next steps."""
    if hasattr(index, "dt"):  # a Polars column
        polars = require("polars", "tables", "to_frame")
        for unit, gaps in (
            ("mo", (index.dt.year() * 12 + index.dt.month()).diff()),
            ("us", index.diff().dt.total_microseconds()),
        ):
            aligned = (
                unit == "us"
                or index.dt.day().n_unique() == 1
                or (index == index.dt.month_end()).all()
            )
            if aligned and gaps[1:].n_unique() == 1 and gaps[1] > 0:
                later = polars.concat(
                    [index[-1:].dt.offset_by(f"{k * gaps[1]}{unit}") for k in range(1, count + 1)]
                )
                return (
                    later.dt.month_end()
                    if unit == "mo" and index.dt.day().n_unique() > 1
                    else later
                )
    elif frequency := getattr(index, "freq", None) or getattr(index, "inferred_freq", None):
        pandas = require("pandas", "tables", "to_frame")
        make = pandas.period_range if isinstance(index, pandas.PeriodIndex) else pandas.date_range
        return make(index[-1], periods=count + 1, freq=frequency)[1:]
    elif (values := np.asarray(index)).dtype.kind in "iuf" and len(values) > 1:
        gaps = np.diff(values)
        if np.allclose(gaps, gaps[0], atol=0):
            return values[-1] + gaps[0] * np.arange(1, count + 1)
    return len(index) + np.arange(count)


def choose_library(library: str | None) -> ModuleType:
    if library is None:
        library = "pandas" if importlib.util.find_spec("pandas") else "polars"
    return require(checks.as_choice("library", library, "pandas", "polars"), "tables", "to_frame")


def long_frame(columns: dict[str, np.ndarray], labels: Labels | None, library: str | None) -> Frame:
    """A row for each series and step of arrays of shape (*batch, T). The padding of a list is left out."""
    module = choose_library(library or (labels and labels.library))
    *batch, steps = next(iter(columns.values())).shape
    labels = labels or Labels(None, None, [np.arange(steps)])
    times = [labels.times(i) for i in range(len(labels.indexes))]
    lengths = np.resize([len(x) for x in times], int(np.prod(batch)))
    series, step = np.nonzero(np.arange(steps) < lengths[:, None])
    position = np.cumsum([0, *map(len, times)])[series % len(times)] + step
    names = ["series"] if len(batch) == 1 else [f"axis{i}" for i in range(len(batch))]
    keys = dict(zip(names, np.unravel_index(series, batch), strict=True)) if batch else {}
    values = {name: x.reshape(-1, steps)[series, step] for name, x in columns.items()}
    name = labels.name or "step"
    if module.__name__ == "polars":
        index = module.concat(
            [x if hasattr(x, "dt") else module.Series(np.asarray(x)) for x in times]
        )
        return module.DataFrame(keys | {str(name): index.gather(position)} | values)
    first, *rest = (
        x if isinstance(x, module.Index) else module.Index(np.asarray(x)) for x in times
    )
    index = first.append(rest) if rest else first
    index = index if np.array_equal(position, np.arange(len(index))) else index[position]
    if not isinstance(index, module.MultiIndex):
        index = index.rename(labels.name if labels.library == "pandas" else name)
    frame = module.DataFrame(keys | values, index=index)
    levels = [*range(index.nlevels, index.nlevels + len(keys)), *range(index.nlevels)]
    return frame.set_index(list(keys), append=True).reorder_levels(levels) if keys else frame


def as_text(cell: str) -> str:
    """A CSV cell that no spreadsheet takes for a formula."""
    return f"'{cell}" if cell.startswith(FORMULA_STARTS) else cell
