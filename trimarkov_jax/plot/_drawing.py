"""What the pictures share: axes, bands, and one series of a result with its times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from .._contracts.columns import Marginals
from .._contracts.results import Estimate
from .._io.extras import require
from .._pytrees.checks import AnyArray
from .._tables.arrays import Observations, as_array
from .._tables.bare import as_steps
from .._tables.frames import Frame
from .._tables.labels import StackLabels, plottable
from .._tables.panel import Panel
from .._tables.transforms import PLAIN, Transform

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def axes_or_new(ax: Axes | None, square: bool = False) -> Axes:
    if ax is None:
        ax = new_panels(1)[0]
        if square:
            cast("Figure", ax.figure).set_figheight(6)
    return ax


def new_panels(count: int, stacked: bool = False) -> Sequence[Axes]:
    pyplot = require("matplotlib.pyplot", "plot", "tm.plot")
    grid, size = (
        ((count, 1), (8, 0.6 + 1.5 * count)) if stacked else ((1, count), (6 + 2 * count, 3))
    )
    return pyplot.subplots(
        *grid, figsize=size, layout="constrained", squeeze=False, sharex=stacked
    )[1].ravel()


def with_legend(ax: Axes) -> Axes:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def draw_band(
    ax: Axes,
    time: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray | None,
    level: float,
    label: str | None,
    transform: Transform = PLAIN,
    ends: tuple[np.ndarray, np.ndarray] | None = None,
) -> Axes:
    spread = np.zeros(len(mean)) if variance is None else np.sqrt(np.maximum(variance, 0))
    law = Marginals(mean[: len(time)], spread[: len(time)], transform)
    ends = ends or law.interval(level)
    title = label if variance is None else f"{label}, {100 * level:g}% band"
    (line,) = ax.plot(time, transform.back(law.mean), label=title)
    if variance is not None:
        ax.fill_between(time, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    return ax if label is None else with_legend(ax)


def one_series(values: AnyArray, rank: int, series: int) -> np.ndarray:
    batch = np.shape(values)[: np.ndim(values) - rank]
    if not 0 <= series < np.prod(batch):
        raise ValueError(f"series must be from 0 to {int(np.prod(batch)) - 1}, not {series}")
    return np.asarray(values[np.unravel_index(series, batch)] if batch else values)


def field_of(result: Estimate, name: str, series: int) -> np.ndarray:
    values = getattr(result, name, (result.extras or {}).get(name))
    if values is None:
        raise ValueError(f"result has no {name}: the model has none, or `keep` left it out")
    return one_series(values, np.ndim(values) - result._batch_rank, series)


def number_of(result: Estimate, series: int | str) -> int:
    if not isinstance(series, str):
        return series
    ids = (result._labels and result._labels.ids) or []
    if series not in ids:
        raise ValueError(
            f"series {series!r} is not among the ids of the result: {', '.join(ids[:30]) or 'it has none'}"
        )
    return ids.index(series)


def with_names(ax: Axes, result: Estimate, series: int, component: int | None) -> Axes:
    """With the id as the title, and the names of the time and of the observed entry on the axes."""
    if not isinstance(labels := result._labels, StackLabels):
        return ax
    ids, columns = labels.ids, labels.columns
    texts = {"xlabel": labels.time_name, "title": ids[series % len(ids)] if ids else ax.get_title()}
    if component is not None and component < len(columns) and columns != ["value"]:
        texts["ylabel"] = columns[component]
    ax.set(**{name: text.replace("$", r"\$") for name, text in texts.items()})
    return ax


def data_of(
    name: str, values: Observations, result: Estimate, series: int, component: int
) -> np.ndarray:
    names = result._labels and result._labels.columns
    if isinstance(result._labels, StackLabels):
        clock = "given" if result._labels.stack.irregular else "steps"
        values = as_steps(name, values, len(names or ()), None, clock)
    if isinstance(values, Panel):
        stack = values._stack(len(names) if names else None)
        return stack.values[stack.rows(np.array([series % len(stack.lengths)]))[1], component]
    if isinstance(values, list | tuple) and getattr(values[0], "shape", ()):
        values = values[series]
    array = np.asarray(as_array(name, values))
    return (
        array if array.ndim == 1 else one_series(array, 2, series * (array.ndim > 2))[:, component]
    )


def time_of(result: Estimate, series: int, time: Frame, steps: int) -> np.ndarray:
    if time is None:
        time = (
            np.arange(steps)
            if result._labels is None
            else result._labels.times(series, bool(result._labels.horizon))
        )
    return plottable(time)
