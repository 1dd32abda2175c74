"""Data frames of any library that Narwhals knows, as columns."""

import importlib.util
import sys
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias, cast

import narwhals.stable.v2 as nw
import numpy as np

from .._io.extras import require
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .stack import unused
from .times import DAY, Times, keeps_to_wall_clock, microseconds

Frame: TypeAlias = Any
"""A frame, a column or an index of pandas, Polars or Arrow, none of which need be installed."""

_LIBRARIES = ("pandas", "polars", "pyarrow")
_PERIOD_STYLES = {"M": "month", "Q": "quarter"}


class Column(NamedTuple):
    """`key` says that it is a level of the frame's index."""

    name: Hashable
    values: nw.Series[Any]
    key: bool = False

    @property
    def periods(self) -> Frame | None:
        """The column as an index, if it holds the periods of pandas, which Narwhals lacks."""
        native = self.values.to_native()
        is_period = str(getattr(native, "dtype", "")).startswith("period")
        return sys.modules["pandas"].PeriodIndex(native) if is_period else None

    @property
    def is_time(self) -> bool:
        return self.values.dtype in (nw.Date, nw.Datetime, nw.Duration) or self.periods is not None

    def times(self) -> Times | None:
        """Dates on their zone's wall clock if they are a day or more apart, and else in UTC."""
        values, dtype = self.values, self.values.dtype
        if values.null_count() or not (self.is_time or dtype.is_numeric()):
            return None
        if dtype.is_numeric():
            return Times(values.cast(nw.Int64 if dtype.is_integer() else nw.Float64).to_numpy())
        if dtype == nw.Duration:
            return Times(values.to_numpy().astype("timedelta64[us]").astype(np.int64), "duration")
        if (periods := self.periods) is not None:
            style = _PERIOD_STYLES.get(periods.freqstr.partition("-")[0], "day")
            return Times(microseconds(periods.to_timestamp().to_numpy()), style)
        if (zone := getattr(dtype, "time_zone", None)) is None:
            return Times(microseconds(values.to_numpy()), "day")
        wall = microseconds(values.dt.replace_time_zone(None).to_numpy())
        utc = microseconds(values.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy())
        is_local = not np.ptp(wall % DAY) or keeps_to_wall_clock(wall, utc)
        return Times(wall, "day", zone) if is_local else Times(utc, "day", zone, 0)

    def numbers(self, name: str) -> AnyArray:
        """With NaN for nulls."""
        values = self.values
        cells = values.to_numpy()
        if cells.dtype == object and values.null_count():
            cells = np.where(values.is_null().to_numpy(), np.nan, cells)
        return checks.as_numbers(name, cells)


def library_of(value: object) -> str | None:
    """None for anything but a frame or a column."""
    modules = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return next((name for name in modules if name in _LIBRARIES), None)


def is_table(frame: Frame) -> bool:
    return hasattr(type(frame), "columns")


def columns_of(frame: Frame) -> list[Column]:
    """The levels of the index, unless that only numbers the rows, then the columns."""
    library = library_of(frame)
    if library == "pandas":  # its labels may be of any type, and may repeat
        frame = frame if hasattr(frame, "iloc") else sys.modules["pandas"].Series(frame)
        index = frame.index
        plain = index.name is None and index.equals(sys.modules["pandas"].RangeIndex(len(index)))
        levels = [
            index.get_level_values(i).to_series() for i in range(0 if plain else index.nlevels)
        ]
        parts = [x for _, x in frame.items()] if is_table(frame) else [frame]
        return [
            Column(x.name, nw.from_native(x.rename(None), series_only=True), i < len(levels))
            for i, x in enumerate([*levels, *parts])
        ]
    if library == "pyarrow" and not hasattr(frame, "chunks"):
        arrow = sys.modules["pyarrow"]
        frame = arrow.table(frame) if is_table(frame) else arrow.chunked_array([frame])
    whole: Frame = nw.from_native(frame, allow_series=True)
    whole = whole.collect() if isinstance(whole, nw.LazyFrame) else whole
    return [
        Column(x.name or None, x) for x in (whole.iter_columns() if is_table(frame) else [whole])
    ]


def with_values(frame: Frame, index: list[int]) -> Frame:
    """With its times, and of its other columns those of these numbers."""
    columns = [x for x in columns_of(frame) if not x.key]
    values = [i for i, x in enumerate(columns) if not x.is_time]
    kept = [i for i, x in enumerate(columns) if x.is_time] + [values[i] for i in index]
    if library_of(frame) == "pandas":
        return frame.iloc[:, kept]
    return frame.select([columns[i].name for i in kept])


def frequency_of(index: Frame) -> Frame | None:
    """pandas knows calendars that we do not, such as business hours or one with holidays."""
    with warnings.catch_warnings(action="ignore"):  # that the type of the answer will change
        return getattr(index, "freq", None) or getattr(index, "inferred_freq", None)


def choose_library(library: str | None) -> str:
    if library is None:
        library = "pandas" if importlib.util.find_spec("pandas") else "polars"
    require(checks.as_choice("library", library, *_LIBRARIES), "tables", "to_frame")
    return library


def series_of(values: np.ndarray | Times, library: str) -> nw.Series[Any]:
    if not isinstance(values, Times):
        listed = values.tolist() if values.dtype == object else values
        return nw.new_series("", listed, backend=cast(Any, library))
    series = series_of(values.typed(), library)
    if values.zone is not None:
        own = series.dt.replace_time_zone(values.zone if values.offset is None else "UTC")
        return own.dt.convert_time_zone(values.zone)
    whole_days = (
        values.style in ("quarter", "month", "week", "day") and not (values.values % DAY).any()
    )
    return series.dt.date() if whole_days and library != "pandas" else series


def frame_of(keys: dict[Hashable, Frame], columns: dict[str, np.ndarray], library: str) -> Frame:
    """In pandas the keys are the index, and elsewhere the first columns."""
    values = {name: series_of(x, library) for name, x in columns.items()}
    if library != "pandas":
        named = {str(name): x for name, x in keys.items()}
        return nw.from_dict(named | {unused(n, named): x for n, x in values.items()}).to_native()
    pandas = sys.modules["pandas"]
    levels = []
    for name, x in keys.items():
        if isinstance(x, pandas.MultiIndex):
            levels += map(x.get_level_values, range(x.nlevels))
        else:
            levels.append(pandas.Index(nw.to_native(x, pass_through=True)).rename(name))
    frame = nw.from_dict(values).to_native()
    if levels:
        return frame.set_axis(pandas.MultiIndex.from_arrays(levels) if levels[1:] else levels[0])
    return frame
