"""A bare frame gives what `tm.read` of it gives.

One whose rows are already its steps is taken as it stands, which keeps its own index and calendar
and needs no Polars.
"""

from typing import Literal, TypeAlias

import numpy as np

from .calendars import Slots
from .cells import FIRST_YEAR, ID_NAMES, LAST_YEAR, TIME_NAMES, is_date, normal
from .frames import Column, Frame, columns_of, frequency_of, is_table, library_of, series_of
from .panel import Panel, read
from .spacing import Grid, Spacing, find_grid

Clock: TypeAlias = Literal["steps", "given", "panel"]
"""A model takes equal steps; or is in continuous time, and is given its times or needs a panel's."""

_UNEVEN = ("its times are not evenly spaced", "its times skip")


def as_steps(
    name: str, frame: Frame, width: int | None, fixed_rows: str | None, clock: Clock = "steps"
) -> Frame | Panel:
    """The frame itself if it has a row for each step of one series, and else its panel.

    Args:
        name: that of the argument.
        frame: anything else is given back as it is.
        width: the number of entries that the model observes. With None, all columns are one vector.
        fixed_rows: what goes with the frame row by row, so that no row may move.
        clock: where the model gets its times.
    """
    if library_of(frame) is None:
        return frame
    columns = columns_of(frame)
    cause = _cause(columns)
    if cause is not None and cause.startswith(_UNEVEN) and clock != "steps":
        cause = None
    if cause is not None and fixed_rows:
        raise ValueError(
            f"{name} goes with {fixed_rows} row by row, but {cause}. Put them in one table for "
            "tm.read, or give each a row for every step, in order"
        )
    wants_times = clock == "panel" and _time_of(columns) is not None
    if cause is None and not wants_times and not (is_table(frame) and _needs_roles(columns, width)):
        return frame
    try:
        return read(frame, joint=width is None, irregular=clock != "steps")
    except ValueError as error:
        raise ValueError(f"{name}: {error} (these are options of tm.read)") from None


def spacing_of(y: object) -> Spacing | None:
    """The step of a panel, or of a frame with regular times."""
    spacing = y._table.stack.spacing if isinstance(y, Panel) else None
    time = _time_of(columns_of(y)) if library_of(y) is not None else None
    if time is not None and (times := time.times()) is not None:
        spacing = getattr(find_grid(times, np.diff(times.values) > 0), "spacing", None)
    return spacing


def check_season(name: str, period: float, y: object) -> None:
    """Refuse a period that counts the times at which the calendar of a panel or a frame is closed."""
    spacing = spacing_of(y)
    if isinstance(spacing, Slots) and (steps := spacing.steps_of_season(period)) is not None:
        raise ValueError(
            f"{name} is {period:g}, but periods count steps, and a step of y is {spacing}. Use {steps:g}; "
            'or read the table with every="day" or "hour", which makes the closed times missing steps'
        )


def check_rows(name: str, frame: Frame, other: str, clock: Clock = "steps") -> None:
    """Refuse a frame that goes with `other` row by row, unless its rows are its steps."""
    as_steps(name, frame, None, other, "given" if clock == "panel" else clock)


def _needs_roles(columns: list[Column], width: int | None) -> bool:
    """Whether a frame with times has text, or a series in each of several columns."""
    data = [x for x in columns if not x.key and not x.is_time]
    has_times = _time_of(columns) is not None or any(map(_holds_dates, data))
    has_text = any(not x.values.dtype.is_numeric() and _first_text(x) is not None for x in data)
    return has_times and (has_text or width not in (None, len(data)))


def _time_of(columns: list[Column]) -> Column | None:
    dates = [x for x in columns if x.is_time]
    time = next((x for x in dates if not x.key), None) or next(iter(dates), None)
    keys = (x for x in columns if x.key)
    return time or next(
        (x for x in keys if _name(x) in TIME_NAMES or _holds_years(x) or _holds_dates(x)), None
    )


def _first_text(column: Column) -> str | None:
    first = column.values.drop_nulls().head(1).to_list()
    return first[0] if first and isinstance(first[0], str) else None


def _holds_dates(column: Column) -> bool:
    """As text, or as Python's own dates."""
    if column.values.dtype.is_numeric():
        return False
    return any(is_date(str(x)) for x in column.values.drop_nulls().head(1).to_list())


def _cause(columns: list[Column]) -> str | None:
    if not columns or len(columns[0].values) < 2:
        return None
    keys, data = [x for x in columns if x.key], [x for x in columns if not x.key and not x.is_time]
    time = _time_of(columns)
    ids = [x for x in data if _name(x) in ID_NAMES] if len(columns) > 1 else []
    ids += [x for x in keys if x is not time and (len(keys) > 1 or _name(x) in ID_NAMES)]
    for column in ids:
        if 1 < (count := column.values.n_unique()) < len(column.values):
            return f"{_label(column)} holds {count:,} different ids"
    for column in data if len(data) > 1 else ():
        if _name(column) in TIME_NAMES | ID_NAMES and _counts_up(column):
            return f"its column {column.name!r} holds times or ids"
    return None if time is None else _of_times(time)


def _of_times(column: Column) -> str | None:
    if (times := column.times()) is None:
        return "some of its times are missing" if column.values.null_count() else _of_text(column)
    gaps = np.diff(times.values)
    if (gaps <= 0).any():
        if len(np.unique(times.values)) < len(times.values):
            return "some of its times are repeated"
        return "its times are not sorted" + (": the newest comes first" if (gaps < 0).all() else "")
    if column.key and column.periods is None and frequency_of(column.values.to_native().index):
        return None
    grid = find_grid(times, np.ones(len(gaps), bool))
    if not isinstance(grid, Grid):
        return "its times are not evenly spaced"
    skipped = int(grid.jumps.sum()) - len(gaps)
    return f"its times skip {skipped:,} steps of {grid.spacing}" if skipped else None


def _of_text(column: Column) -> str | None:
    """Dates that were left as text can be compared here if they are in ISO form."""
    cells = list(map(str, column.values.to_list()))
    try:
        dates = np.array(cells, "datetime64[us]")
    except ValueError:
        return "its dates are text" if _holds_dates(column) else None
    return _of_times(Column(None, series_of(dates, "pandas")))


def _holds_years(column: Column) -> bool:
    values = column.values
    in_range = values.dtype.is_numeric() and FIRST_YEAR <= values.min() <= values.max() <= LAST_YEAR
    return bool(in_range)


def _counts_up(column: Column) -> bool:
    """A column of times runs one way, unlike a measurement that happens to have such a name."""
    if _name(column) in ("year", "yr"):
        return True
    times = column.times()
    return times is not None and len(np.unique(np.sign(np.diff(times.values)))) == 1


def _name(column: Column) -> str:
    return normal(str(column.name))


def _label(column: Column) -> str:
    return "its index" if column.name is None else repr(column.name)
