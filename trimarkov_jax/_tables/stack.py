"""The steps of all series of a table, one series after another."""

from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .spacing import Grid, Spacing, find_grid
from .times import SECOND, Times
from .transforms import PLAIN, Transform

MAX_CELLS = 2**28


class Inputs(NamedTuple):
    """A row for each step. A series may have more of them than observations: those of its future."""

    values: np.ndarray
    lengths: np.ndarray
    names: list[str]


class Stack(NamedTuple):
    """`ids` has columns with an entry for each series, as has `last`: its last time on the grid.

    `spacing` is None if the times have no regular step. If they are `irregular` they count, and else
    each row is the next step. The values are the table's after the `transform`.
    """

    values: np.ndarray
    lengths: np.ndarray
    ids: dict[str, np.ndarray]
    names: list[str]
    time_name: str
    times: Times
    last: np.ndarray
    spacing: Spacing | None
    inputs: Inputs | None = None
    irregular: bool = False
    transform: Transform = PLAIN

    @property
    def everything(self) -> np.ndarray:
        """The group of all series."""
        return np.arange(len(self.lengths))

    @property
    def labels(self) -> list[str]:
        return labels_of_ids(self.ids) or [""]

    def split(self) -> "Stack":
        """Each column as a series of its own."""
        if (count := len(self.names)) == 1:
            return self
        ids = {name: np.tile(x, count) for name, x in self.ids.items()}
        ids[unused("column" if ids else "series", [*ids, self.time_name])] = np.repeat(
            np.array(self.names, object), len(self.lengths)
        )
        own = self.inputs
        return self._replace(
            values=self.values.T.reshape(-1, 1),
            lengths=np.tile(self.lengths, count),
            ids=ids,
            names=["value"],
            times=self.times.at(np.tile(self.times.values, count)),
            last=np.tile(self.last, count),
            inputs=own
            and Inputs(np.tile(own.values, (count, 1)), np.tile(own.lengths, count), own.names),
        )

    def with_columns(self, index: Sequence[int]) -> "Stack":
        return self._replace(values=self.values[:, index], names=[self.names[i] for i in index])

    def take(self, group: np.ndarray) -> "Stack":
        """These series alone."""
        rows, own = self.rows(group)[1], self.inputs
        if own is not None:
            kept = _first_rows(own.lengths, group, own.lengths[group])[1]
            own = Inputs(own.values[kept], own.lengths[group], own.names)
        return self._replace(
            values=self.values[rows],
            lengths=self.lengths[group],
            ids={name: x[group] for name, x in self.ids.items()},
            times=self.times.at(self.times.values[rows]),
            last=self.last[group],
            inputs=own,
        )

    def without_last(self, count: int) -> "Stack":
        """With so many steps missing, up to each series' last observation."""
        starts = np.cumsum(self.lengths) - self.lengths
        rows = np.arange(len(self.values))
        ends = np.maximum.reduceat(np.where(np.isnan(self.values).all(axis=1), 0, rows + 1), starts)
        late = rows >= np.repeat(ends - count, self.lengths)
        return self._replace(values=np.where(late[:, None], np.nan, self.values))

    def side_by_side(self) -> "Stack":
        """One series, with a column for each of these, which have one column each."""
        times, place = np.unique(self.times.values, return_inverse=True)
        grid = find_grid(self.times.at(times), np.ones(len(times) - 1, bool))
        if not isinstance(grid, Grid) or self.inputs is not None or grid.jumps.max(initial=1) > 1:
            raise ValueError(
                "y: to be the columns of one vector, its series must share regular times, leave none of "
                "them out altogether, and have no inputs"
            )
        if (size := len(times) * len(self.lengths)) > MAX_CELLS:
            raise ValueError(
                f"side by side, the series have {size:,} cells, over the limit of {MAX_CELLS:,}"
            )
        values = np.full((len(times), len(self.lengths)), np.nan)
        values[place, np.repeat(self.everything, self.lengths)] = self.values[:, 0]
        return self._replace(
            values=values,
            lengths=np.array([len(times)]),
            ids={},
            names=self.labels,
            times=self.times.at(times),
            last=grid.nominal[-1:],
            spacing=None if self.irregular else grid.spacing,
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
        return _first_rows(self.lengths, group, self.lengths[group])

    def padded(self, group: np.ndarray) -> np.ndarray:
        return _padded(self.values, self.lengths, group, self.lengths[group], np.nan)

    def check_future(self, horizon: int) -> None:
        """Refuse a forecast that goes past the inputs."""
        if self.inputs is None or not (short := self.inputs.lengths < self.lengths + horizon).any():
            return
        first = int(short.argmax())
        label, future = self.labels[first], self.inputs.lengths[first] - self.lengths[first]
        raise ValueError(
            f"inputs{f' of {label!r}' if label else ''} reach {future} steps past the last observation, "
            f"but the forecast needs {horizon}; add rows that have {', '.join(self.inputs.names)} and "
            "no observation, or ask for fewer steps"
            + ". Holidays reach to the end of their last year"
            * ("holiday" in self.inputs.names)
        )

    def padded_inputs(self, group: np.ndarray, horizon: int = 0) -> np.ndarray | None:
        """Those of each series' steps, and of so many after them."""
        if self.inputs is None:
            return None
        self.check_future(horizon)
        return _padded(
            self.inputs.values, self.inputs.lengths, group, self.lengths[group] + horizon, 0
        )

    def ahead(self, group: np.ndarray, steps: int) -> tuple[str, Times]:
        """The name and the values of the next times of each series, or how far ahead each step is."""
        ahead = np.tile(np.arange(1, steps + 1), len(group))
        if self.irregular:
            each = np.split(self.times.values, np.cumsum(self.lengths)[:-1])
            usual = np.repeat([_usual_step(each[i], self.times.dated) for i in group], steps)
            return self.time_name, self.times.at(np.repeat(self.last[group], steps) + ahead * usual)
        if self.spacing is None:
            return unused("ahead", self.ids), Times(ahead)
        return self.time_name, self.times.at(
            self.spacing.later(np.repeat(self.last[group], steps), ahead)
        )


def labels_of_ids(ids: dict[str, np.ndarray]) -> list[str]:
    """One name for each series, from its entry in each column of ids."""
    return ["/".join(map(str, row)) for row in zip(*ids.values(), strict=True)]


def _usual_step(times: np.ndarray, dated: bool) -> np.ndarray:
    """The median one; a second or a unit, if there is none."""
    steps = np.sort(np.diff(np.unique(times)))
    return steps[len(steps) // 2] if len(steps) else np.asarray(SECOND if dated else 1, times.dtype)


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _first_rows(
    lengths: np.ndarray, group: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    steps = np.arange(counts.max())
    real = steps < counts[:, None]
    return real, ((np.cumsum(lengths) - lengths)[group, None] + steps)[real]


def _padded(
    values: np.ndarray, lengths: np.ndarray, group: np.ndarray, counts: np.ndarray, fill: float
) -> np.ndarray:
    if (size := len(group) * int(counts.max()) * values.shape[1]) > MAX_CELLS:
        raise ValueError(
            f"padded to one length, the series have {size:,} cells, over the limit of {MAX_CELLS:,}"
        )
    real, rows = _first_rows(lengths, group, counts)
    padded = np.full((*real.shape, values.shape[1]), fill, float)
    padded[real] = values[rows]
    return padded
