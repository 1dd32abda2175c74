"""What an experiment gives, and how it is shown."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._contracts.estimates import present
from .._contracts.results import Trajectories
from .._runtime.devices import Devices
from .._studies.result import Measure, aligned

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Row(NamedTuple):
    """Our mean and the standard deviation of one run, at each setting; and the thesis's figures."""

    label: str
    mean: np.ndarray
    spread: np.ndarray
    printed: Sequence[float] | None = None

    @staticmethod
    def of(
        label: str, measure: Measure, printed: Sequence[float] | None = None, unit: float = 1
    ) -> "Row":
        return Row(label, unit * measure.mean, unit * measure.std, printed)

    @staticmethod
    def over_runs(
        label: str,
        values: np.ndarray | Sequence[np.ndarray | Sequence[float]],
        printed: Sequence[float] | None = None,
    ) -> "Row":
        """From an array of shape (settings, runs)."""
        table = np.asarray(values)
        return Row(label, table.mean(axis=1), table.std(axis=1), printed)


class Findings(NamedTuple):
    """`draw` makes the picture of one run; without it, a figure is its rows as curves."""

    title: str
    axis: str
    settings: Sequence[float | str]
    rows: list[Row]
    draw: Callable[["Axes"], None] | None = None

    def text(self) -> str:
        lines = []
        for row in self.rows:
            means, spreads = np.atleast_1d(row.mean), np.atleast_1d(row.spread)
            pairs = zip(means, spreads, strict=True)
            lines.append([row.label, *(f"{m:.3g}" + f" ± {s:.2g}" * bool(s > 0) for m, s in pairs)])
            lines += (
                [] if row.printed is None else [["  printed", *(f"{x:g}" for x in row.printed)]]
            )
        names = [self.axis, *map(str, self.settings)]
        return aligned({name: [line[i] for line in lines] for i, name in enumerate(names)})

    def plot(self, ax: "Axes") -> None:
        if self.draw is not None:
            self.draw(ax)
        else:
            for label, mean, spread, printed in self.rows:
                (line,) = ax.plot(self.settings, mean, ".-", label=label)
                ax.fill_between(
                    self.settings,
                    mean - spread,
                    mean + spread,
                    color=line.get_color(),
                    alpha=0.15,
                    linewidth=0,
                )
                if printed is not None:
                    ax.plot(self.settings, printed, "x", color=line.get_color())
            ax.set_xlabel(self.axis)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="x-small")


def stacked(panels: Mapping[str, Mapping[str, ArrayLike]]) -> Callable[["Axes"], None]:
    """A picture of groups of curves, one under another, each scaled to its own range."""

    def draw(ax: "Axes") -> None:
        for i, curves in enumerate(panels.values()):
            values = np.array([np.ravel(x) for x in curves.values()], float)
            values = 0.8 * (values - values.min()) / (np.ptp(values) or 1) - 0.4 - i
            for j, (name, own) in enumerate(zip(curves, values, strict=True)):
                ax.plot(own, color=f"C{j}", linewidth=0.7, label="" if i else name)
        ax.set_yticks(-np.arange(len(panels)), list(panels))
        ax.set_xlabel("t")

    return draw


def restoration(run: Trajectories, estimate: Array | None) -> dict[str, ArrayLike]:
    """A group for `stacked`."""
    return {
        "y": present(run.observations),
        "x": np.asarray(run.states),
        "filter": present(estimate),
    }


def key() -> jax.Array:
    return jax.random.key(2012)


def mesh() -> Devices:
    return jax.devices() if jax.device_count() > 1 else None
