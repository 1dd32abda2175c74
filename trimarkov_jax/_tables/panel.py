"""`tm.read`, and the panel that it returns."""

import functools
import importlib
import os
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Literal

import numpy as np

from .._io.warn import warn
from .calendars import Every
from .frames import Frame
from .labels import StackLabels
from .options import CHOICES, Options, Reading
from .stack import Stack

Names = str | Sequence[Hashable] | None


class Panel:
    """Series on regular steps, with their ids, names and times, as `read` returns them.

    Every verb, fit, preset and plot takes it in place of `y`. Several columns are a series each,
    unless they were read as `joint` or the model observes that many entries. A model that observes as
    many entries as a long table has series takes those side by side.
    """

    def __init__(self, table: "Reading") -> None:
        self._table = table

    @property
    def values(self) -> np.ndarray:
        """The observations, of shape (series, T, ny), with NaN in gaps and past the end of a series."""
        return self._stack().padded(self._stack().everything)

    @property
    def lengths(self) -> np.ndarray:
        """The number of steps of each series."""
        return self._stack().lengths

    @property
    def ids(self) -> list[str]:
        """The name of each series, in the order of the batch."""
        stack = self._stack()
        return stack.labels if stack.ids else ["/".join(stack.names)]

    @property
    def columns(self) -> list[str]:
        """The names of the columns of observations."""
        return list(self._table.stack.names)

    @property
    def notes(self) -> list[str]:
        """What was filled in, left out or found suspicious."""
        return [_for_python(note.text) for note in self._table.notes]

    def to_frame(self, library: str | None = None) -> Frame:
        """A row for each id and step, with the observations and the inputs."""
        stack = self._table.stack
        values, names = stack.padded(stack.everything), stack.names
        if stack.inputs and (inputs := stack.padded_inputs(stack.everything)) is not None:
            values = np.concatenate([values, inputs], axis=2)
            names = names + stack.inputs.names
        values = values if len(values) > 1 else values[0]
        columns = {name: values[..., i] for i, name in enumerate(names)}
        return self._labels(len(stack.names)).frame(columns, library)

    def __len__(self) -> int:
        return len(self._stack().lengths)

    def __repr__(self) -> str:
        return "\n".join([f"Panel of {self._table.describe(self._stack())}", *self.notes])

    def _stack(self, width: int | None = None) -> Stack:
        """As a model that observes so many entries sees it."""
        stack = self._table.stack
        joint = self._table.joint or (width or 1) > 1
        if len(stack.names) == 1 and len(stack.lengths) == width != 1:
            return self._side_by_side
        if joint and width not in (None, len(stack.names)):
            raise ValueError(
                f"the model observes {width} entries a step, but y has {len(stack.names)}: "
                f"{', '.join(stack.names[:30])}; choose them with tm.read(..., columns=)"
            )
        return stack if joint else self._split

    @functools.cached_property
    def _split(self) -> Stack:
        return self._table.stack.split()

    @functools.cached_property
    def _side_by_side(self) -> Stack:
        return self._table.stack.side_by_side()

    def _with(self, stack: Stack, joint: bool) -> "Panel":
        return Panel(self._table._replace(stack=stack, joint=joint))

    def _labels(self, width: int | None, horizon: int = 0) -> StackLabels:
        return StackLabels(self._stack(width), self._table.library, horizon, self._table.periods)


def read(
    source: str | os.PathLike[str] | Frame,
    *,
    columns: Names = None,
    time: Names = None,
    series: Names = None,
    inputs: Names = None,
    joint: bool = False,
    across: Literal["series", "times"] | None = None,
    consecutive: bool = False,
    every: Every | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    zone: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    irregular: bool = False,
    log: bool = False,
    log1p: bool = False,
    box_cox: float | Literal["auto"] | None = None,
    omitted: Literal["missing", "zero"] | None = None,
    holidays: Iterable[object] | None = None,
) -> Panel:
    """A table as series: sorted by time, split by id, and with a missing step for each skipped time.

    What the table leaves ambiguous is an error that names the option to give. It needs the extra
    `tables`.

    Args:
        source: the path of a text, Excel, Parquet or NumPy file; or a pandas, Polars, Arrow or
            xarray object.
        columns: those of the observations; by default all that hold numbers and have no other role.
        time: the column of times, several that make up a date, or "none"; by default found by name
            or content.
        series: the columns of ids, or "none"; by default one named `id` or `series`, or the index.
        inputs: the columns of inputs or regressors. Rows after a series' last observation give those
            of its forecast. One of text gives an input for each category but the first.
        joint: the columns are one vector, not a series each.
        across: what the columns stand for: "times" if each row is a series, or a year of months.
        consecutive: each row is the next step, whatever time has passed.
        every: the step between dates; by default their calendar is found from them. It also
            chooses among years, quarters and months that share a column.
        dates: the order in dates such as 01/02/2024.
        zone: the time zone of local times, such as "Europe/Paris".
        missing: further values that stand for a missing one, such as -99.99 or "***"; or "none"
            if what looks like one is data.
        decimal: the decimal mark in numbers such as 1,234.
        encoding: of a text file; by default UTF-8, UTF-16 or Windows-1252, as the file shows.
        sheet: of a workbook, by name or by number from 1; by default the first with a table.
        irregular: keep the times as they are, for a model in continuous time.
        log: take the logarithms of the observations. Frames and intervals map them back.
        log1p: likewise with log(1 + y), for data that may be zero.
        box_cox: likewise with (y ** box_cox - 1) / box_cox. "auto" takes the one power, from 0 to 1,
            that best makes the spread of the series independent of their level.
        omitted: with "zero", a time that a series has no row for is a zero, up to the table's last time.
        holidays: dates. They give the input "holiday", for a forecast too, up to the end of their last year.
    """
    given = dict(locals())
    try:
        reading = read_table(given.pop("source"), Options.of(**given))
    except ValueError as error:
        raise ValueError(_for_python(str(error))) from None
    for note in reading.notes:
        if note.warns:
            warn(_for_python(note.text))
    return Panel(reading)


def read_table(source: str | os.PathLike[str] | Frame, options: Options) -> Reading:
    """Polars is imported here, at the first use."""
    return importlib.import_module(".reader.assemble", __package__).read(source, options)


def _for_python(message: str) -> str:
    """Messages name the options as the command line does."""
    flags = "|".join(Options._fields)
    message = message.replace("--box-cox", "--box_cox")
    message = re.sub(r"--(consecutive|joint|irregular|log|log1p)\b", r"\1=True", message)
    message = re.sub(rf"--({flags}) ({'|'.join(_WORDS)})(?![-\w])", r'\1="\2"', message)
    return re.sub(rf"--({flags})\b ?(?=')|--({flags})\b", lambda m: f"{m[1] or m[2]}=", message)


_WORDS = ("none", *(word for words in CHOICES.values() for word in words))
