"""A bare frame is read a row a step. Warn where its times or ids say that it should not be."""

import numpy as np

from .._io.warn import warn
from .cells import FIRST_YEAR, ID_NAMES, LAST_YEAR, TIME_NAMES, normal
from .frames import Column, frequency_of, series_of
from .spacing import Grid, find_grid


def audit(name: str, columns: list[Column]) -> None:
    if (cause := _cause(columns)) is not None:
        warn(
            f"{name} is read as it stands, a row a step, but {cause}. Pass tm.read({name}) instead: "
            "it finds the times and the ids, sorts the rows and fills what is skipped"
        )


def _cause(columns: list[Column]) -> str | None:
    if not columns or len(columns[0].values) < 2:
        return None
    keys, data = [x for x in columns if x.key], [x for x in columns if not x.key and not x.is_time]
    dates = [x for x in columns if x.is_time]
    time = next((x for x in dates if not x.key), None) or next(iter(dates), None)
    time = time or next((x for x in keys if _name(x) in TIME_NAMES or _holds_years(x)), None)
    ids = [x for x in data if _name(x) in ID_NAMES] if len(columns) > 1 else []
    ids += [x for x in keys if x is not time and (len(keys) > 1 or _name(x) in ID_NAMES)]
    for column in ids:
        if 1 < (count := column.values.n_unique()) < len(column.values):
            return (
                f"{_label(column)} holds {count:,} different ids, whose series are joined into one"
            )
    for column in data if len(data) > 1 else ():
        if _name(column) in TIME_NAMES | ID_NAMES and _counts_up(column):
            return f"its column {column.name!r} is taken as data, and fitted like the others"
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
    """Dates that were left as text can be compared if they are in ISO form."""
    cells = column.values.to_list()
    try:
        dates = np.array(cells, "datetime64[us]") if isinstance(cells[0], str) else None
    except ValueError:
        return None
    return None if dates is None else _of_times(Column(None, series_of(dates, "pandas")))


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
