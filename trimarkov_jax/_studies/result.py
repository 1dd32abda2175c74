"""The result of a study."""

import csv
import dataclasses
import io
import itertools
import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import narwhals.stable.v2 as nw
import numpy as np
import scipy
from jaxtyping import Float

from .._contracts.columns import as_level
from .._io.files import as_text, atomic
from .._pytrees.parameters import Unchecked
from .._tables.frames import Frame, choose_library
from .chunk import paired
from .moments import Moments, Number, Tally
from .scores import BUILT_IN, COUNTS, LOST, ROOTED


class Measure(NamedTuple):
    """A mean over runs, with its standard error. `std` is the spread of a single run.

    Each has the shape of the grid, then that of the metric. `runs` counts those that were scored.
    """

    mean: Number
    stderr: Number
    std: Number
    runs: Number

    def __repr__(self) -> str:
        if np.ndim(self.mean):
            return f"Measure(shape {self.mean.shape})"
        return f"{self.mean:.5g} ± {self.stderr:.1g}"


class Scores(Mapping[str, Measure]):
    """The measures of one estimator, as attributes or by name. One that does not apply is None."""

    def __init__(self, measures: dict[str, Measure]) -> None:
        order = [name for name in BUILT_IN if name in measures]
        self._measures = {name: measures[name] for name in (*order, *measures)}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or (name not in self._measures and name not in BUILT_IN):
            raise AttributeError(f"there is no metric {name!r}")
        return self.get(name)

    def __getitem__(self, name: str) -> Measure:
        return self._measures["err2" if name == "epsilon" else name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._measures)

    def __len__(self) -> int:
        return len(self._measures)

    def __repr__(self) -> str:
        return f"Scores({', '.join(f'{name}={x!r}' for name, x in self.items())})"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study(Mapping[str, Scores]):
    """The result of `study`: for each estimator's name, its scores. It prints as a table.

    Attributes:
        runs: the number of runs at each point of the grid.
        grid: the values along each axis of the grid.
        bound_by_step: the Cramér-Rao bound on `rmse_by_step`, or None where there is none.
        bound_by_state: that on `rmse_by_state`.
    """

    runs: int
    grid: dict[str, list[Any]]
    bound_by_step: Float[np.ndarray, "*grid T"] | Unchecked
    _names: list[str]
    _tallies: list[Tally]
    _nees_entries: int | None
    """If they are not all those of the state."""
    _rooted: frozenset[str]
    bound_by_state: Float[np.ndarray, "*grid nx"] | Unchecked = None

    def nees_band(self, name: str, level: float = 0.95) -> tuple[Number, Number]:
        """The chi-square interval in which this estimator's `nees_by_step` lies if it is consistent."""
        scores, tail = self[name], (1 - as_level(level)) / 2
        if scores.nees_by_step is None:
            raise ValueError(
                f"estimator {name!r} has no nees_by_step, which needs a mean and a cov"
            )
        runs = scores.nees_by_step.runs
        states = self._nees_entries or scores.rmse_by_state.mean.shape[-1]
        low, high = (scipy.special.chdtri(runs * states, p) / runs for p in (1 - tail, tail))
        return low, high

    @property
    def bound(self) -> Number | Unchecked:
        """The Cramér-Rao bound on `rmse`, or None."""
        return (
            None if self.bound_by_step is None else np.sqrt((self.bound_by_step**2).mean(axis=-1))
        )

    def __getitem__(self, name: str) -> Scores:
        i = self._number(name)
        measures = {
            metric: self._over_grid(
                [_measure(t[f"{i}/{metric}"], metric in self._rooted) for t in self._tallies]
            )
            for metric in self._ranks(i)
        }
        if LOST in measures:
            measures.setdefault("lost", measures.pop(LOST))
        return Scores(measures)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def difference(self, first: str, second: str) -> Scores:
        """Each scalar metric of `first` less that of `second`, on the runs in which neither failed.

        Both saw the same draws, so the standard error is often far below that of either.
        """
        i, j = self._number(first), self._number(second)
        if i == j:
            raise ValueError("first and second must name different estimators")
        pair, sign = f"{min(i, j)}-{max(i, j)}", 1 if i < j else -1
        return Scores(
            {
                name: self._over_grid(
                    [_gap(t[pair], k, name in ROOTED, sign) for t in self._tallies]
                )
                for k, name in enumerate(paired(self._ranks(i), self._ranks(j)))
            }
        )

    def to_frame(self, library: str | None = None) -> Frame:
        """A row for each point and estimator. `library` is "pandas" or "polars"."""
        return nw.from_dict(self._columns(), backend=cast(Any, choose_library(library))).to_native()

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows of `to_frame`."""
        with atomic(path) as file:
            file.write(self._csv().encode())

    def __repr__(self) -> str:
        columns = self._columns()
        shown = {}
        for name, values in columns.items():
            if (errors := columns.get(f"{name}_stderr")) is not None:
                if name not in COUNTS or any(values):
                    shown[name] = [_cell(*pair) for pair in zip(values, errors, strict=True)]
            elif not name.endswith("_stderr"):
                shown[name] = [f"{x:.5g}" if isinstance(x, float) else str(x) for x in values]
        title = f"{self.runs:,} runs; mean ± standard error; time in seconds a run\n"
        return title + aligned(shown)

    def _csv(self) -> str:
        text, columns = io.StringIO(), self._columns()
        rows = [columns, *zip(*columns.values(), strict=True)]
        csv.writer(text, lineterminator="\n").writerows(
            [as_text(x) if isinstance(x, str) else x for x in row] for row in rows
        )
        return text.getvalue()

    def _columns(self) -> dict[str, list[Any]]:
        scores, rows = dict(self), []
        shape = tuple(map(len, self.grid.values()))
        for index, point in zip(
            np.ndindex(shape), itertools.product(*self.grid.values()), strict=True
        ):
            for name, measures in scores.items():
                row = dict(zip(self.grid, point, strict=True)) | {"estimator": name}
                for metric, x in measures.items():
                    if np.ndim(x.mean) == len(shape):
                        row |= {
                            metric: float(x.mean[index]),
                            f"{metric}_stderr": float(x.stderr[index]),
                        }
                rows.append(
                    row | ({} if self.bound is None else {"bound": float(self.bound[index])})
                )
        return {
            name: [row.get(name) for row in rows] for name in dict.fromkeys(itertools.chain(*rows))
        }

    def _number(self, name: str) -> int:
        if name not in self._names:
            raise KeyError(
                f"there is no estimator {name!r}; the study has {', '.join(self._names)}"
            )
        return self._names.index(name)

    def _ranks(self, i: int) -> dict[str, int]:
        own = ((key.partition("/"), x) for key, x in self._tallies[0].items())
        return {metric: np.ndim(x.mean) for (number, _, metric), x in own if number == str(i)}

    def _over_grid(self, points: list[Measure]) -> Measure:
        shape = tuple(map(len, self.grid.values()))
        return Measure(
            *(np.reshape(x, shape + np.shape(x[0]))[()] for x in zip(*points, strict=True))
        )


def aligned(columns: dict[str, list[str]]) -> str:
    """A text table."""
    cells = [
        [cell.ljust(max(map(len, [name, *texts]))) for cell in (name, *texts)]
        for name, texts in columns.items()
    ]
    return "\n".join("  ".join(line).rstrip() for line in zip(*cells, strict=True))


def _cell(mean: float | None, error: float) -> str:
    return "" if mean is None else f"{mean:.4g}" + ("" if np.isnan(error) else f" ± {error:.1g}")


def _slope(mean: Number) -> Number:
    """The derivative of the square root, for the delta method."""
    return 0.5 / np.sqrt(np.where(mean > 0, mean, np.inf))


def _measure(moments: Moments, rooted: bool = False) -> Measure:
    count, mean, squares = moments
    std = np.sqrt(np.maximum(squares, 0) / (count - 1 if count > 1 else np.nan))
    if rooted:
        mean, std = np.sqrt(mean), std * _slope(mean)
    return Measure(mean if count else mean + np.nan, std / np.sqrt(max(count, 1)), std, count)


def _gap(pair: Moments, column: int, rooted: bool, sign: int) -> Measure:
    (a, b, gap), squares = pair.mean[:, column], pair.squares[:, column]
    if not rooted:
        return _measure(Moments(pair.count, sign * gap, squares[2]))
    p, q = _slope(a), _slope(b)
    spread = np.dot([p * (p - q), q * (q - p), p * q], squares)
    return _measure(Moments(pair.count, sign * (np.sqrt(a) - np.sqrt(b)), spread))
