"""A table as series on regular steps."""

import sys
from argparse import Namespace
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from . import roles, source
from .numbers import read_numbers
from .source import MAX_CELLS, Table
from .timeline import Spacing, Times, read_times, spacing


class Panel(NamedTuple):
    """The steps of all series, one series after another. `ids` has a row for each series."""

    values: np.ndarray
    lengths: np.ndarray
    ids: pl.DataFrame
    names: list[str]
    time_name: str
    times: Times
    later: Callable[[np.ndarray, np.ndarray], np.ndarray] | None

    @property
    def labels(self) -> list[str]:
        return ["/".join(row) for row in self.ids.rows()] if self.ids.width else [""]

    def split(self) -> "Panel":
        """Each column as a series of its own."""
        if (count := len(self.names)) == 1:
            return self
        series = np.tile(np.arange(len(self.lengths)), count)
        column = np.repeat(np.arange(count), len(self.lengths))
        names = pl.Series(
            unused("column" if self.ids.width else "series", self.ids.columns), self.names
        )
        return self._replace(
            values=self.values.T.reshape(-1, 1),
            lengths=np.tile(self.lengths, count),
            ids=pl.DataFrame([*(x.gather(series) for x in self.ids), names.gather(column)]),
            names=["value"],
            times=self.times._replace(values=np.tile(self.times.values, count)),
        )

    def groups(self) -> Iterator[np.ndarray]:
        """The series, in groups for which padding to one length at most doubles the work."""
        left = np.argsort(-self.lengths, kind="stable")
        while len(left):
            padded = self.lengths[left[0]] * np.arange(1, len(left) + 1)
            count = np.count_nonzero(padded <= 2 * np.cumsum(self.lengths[left]) + 2**20)
            yield np.sort(left[:count])
            left = left[count:]

    def rows(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which steps of the padded group are real, and the row of each."""
        steps = np.arange(self.lengths[group].max())
        real = steps < self.lengths[group, None]
        return real, ((np.cumsum(self.lengths) - self.lengths)[group, None] + steps)[real]

    def times_ahead(self, group: np.ndarray, steps: int) -> np.ndarray | None:
        """The next times of each series, one series after another; None if they have no regular step."""
        if self.later is None:
            return None
        last = self.times.values[np.cumsum(self.lengths)[group] - 1]
        return self.later(np.repeat(last, steps), np.tile(np.arange(1, steps + 1), len(group)))

    def padded(self, group: np.ndarray) -> np.ndarray:
        if (size := len(group) * self.lengths[group].max() * len(self.names)) > MAX_CELLS:
            raise ValueError(
                f"padded to one length, the series have {size:,} cells, over the limit of {MAX_CELLS:,}"
            )
        real, rows = self.rows(group)
        y = np.full((*real.shape, len(self.names)), np.nan)
        y[real] = self.values[rows]
        return y


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def read_panel(arguments: Namespace) -> tuple[Panel, bool]:
    """The panel, and whether the file says that its columns are one vector."""
    table = source.read(arguments.data, arguments.encoding, roles.named(arguments))
    time, series, columns = roles.assign(table, arguments)
    table = _without_empty_rows(table, time is not None or series is not None)
    values = np.stack(read_numbers(table, columns, arguments.decimal), axis=1)
    ids, codes = _ids(table, series, len(values))
    times = (
        Times(np.arange(len(values)), pl.Series)
        if time is None
        else read_times(table, time, arguments.dates, arguments.decimal)
    )
    order = (
        pl.DataFrame({"id": codes, "time": times.values})
        .select(pl.arg_sort_by("id", "time", maintain_order=True))
        .to_series()
        .to_numpy()
    )
    values = values[order]
    codes = codes[order]
    times = times._replace(values=times.values[order])
    within, grid = np.diff(codes) == 0, None
    if time is not None:
        if (twice := within & (np.diff(times.values) == 0)).any():
            before, row = map(int, order[twice.argmax() :][:2])
            hint = "; name the column of ids with --series" * (series is None)
            raise table.error(time, row, f"is also the time of {table.line(before)}{hint}")
        grid = spacing(times, within)
        if isinstance(grid, int) and not arguments.consecutive:
            raise table.error(
                time,
                int(order[grid]),
                "is off the regular steps of the other times; --consecutive takes each row as the next step",
            )
    if not isinstance(grid, Spacing):
        grid = Spacing(np.ones(len(within), np.int64), None, "")  # pyright: ignore[reportArgumentType]
    jumps = np.ones_like(grid.jumps) if arguments.consecutive else grid.jumps
    steps = jumps.sum(dtype=float) + 1
    if time is not None and (
        steps * len(columns) > MAX_CELLS or steps > 100 * len(values) + 10_000
    ):
        raise table.error(
            time,
            int(order[jumps.argmax() + 1]),
            f"comes {jumps.max():,} steps of {grid.step} after the time before it, which is too "
            "many; correct it, or give --consecutive",
        )
    place = np.append(0, np.cumsum(jumps))
    lengths = np.diff(place[np.append(True, ~within)], append=place[-1] + 1)
    if time is None:
        times = Times(place - np.repeat(np.cumsum(lengths) - lengths, lengths), pl.Series)
        grid = grid._replace(later=np.add)
    elif skipped := int(steps) - len(values):
        print(
            f"trimarkov: {skipped:,} skipped times are missing steps; a step is {grid.step}",
            file=sys.stderr,
        )
        source_row = np.repeat(np.arange(len(values)), np.append(jumps, 1))
        since = np.arange(len(source_row)) - place[source_row]
        known = times.values[source_row]
        times = times._replace(values=np.where(since == 0, known, grid.later(known, since)))
        values = np.where(since[:, None] == 0, values[source_row], np.nan)
    name = unused("step" if time is None else table.names[time] or "time", ids.columns)
    names = [table.names[i] for i in columns]
    return Panel(values, lengths, ids, names, name, times, grid.later), table.joint


def _without_empty_rows(table: Table, labelled: bool) -> Table:
    """Where rows have no time or id, an empty one before the last value is a missing step."""
    filled = np.zeros(len(table.columns[0]), bool)
    for column in table.columns:
        present = (
            column.str.strip_chars().str.len_bytes() > 0
            if column.dtype == pl.String
            else column.is_not_null()
        )
        if (filled := filled | present.fill_null(False).to_numpy()).all():
            return table
    if not filled.any():
        raise ValueError(f"{table.label}: it has no rows of data")
    kept = np.flatnonzero(filled) if labelled else np.arange(np.flatnonzero(filled)[-1] + 1)
    return table._replace(
        columns=[x.gather(kept) for x in table.columns], line=lambda row: table.line(int(kept[row]))
    )


def _ids(table: Table, series: int | None, rows: int) -> tuple[pl.DataFrame, np.ndarray]:
    """The ids in order, as text, and the number of each row's."""
    if series is None:
        return pl.DataFrame(), np.zeros(rows, np.int64)
    cells = table.columns[series].cast(pl.String).str.strip_chars().fill_null("")
    if (empty := cells == "").any():
        raise table.error(series, empty.arg_max() or 0, "is not an id")
    distinct = pl.DataFrame({"id": cells.unique()}).sort(
        pl.col("id").cast(pl.Float64, strict=False), "id", nulls_last=True
    )["id"]
    codes = cells.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.int64)
    # An apostrophe that guards a formula sign is no part of the id.
    ids = distinct.str.replace(r"^'([-=+@])", "$1")
    return ids.to_frame(table.names[series] or "series"), codes
