"""The picture of a command's estimates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

import trimarkov_jax as tm

from .._contracts.estimates import present
from .._pytrees.parameters import changed
from .._tables.labels import StackLabels
from .._tables.stack import Stack
from .._verbs.entry import members
from .models import Choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def is_track(stack: Stack) -> bool:
    return stack.irregular and len(stack.names) > 1


def draw_scores(ax: "Axes", frame: pl.DataFrame) -> None:
    """The mean over the series, against the steps ahead."""
    ahead = [name for name in frame.columns if name.startswith("ahead")][-1]
    means = frame.fill_nan(None).group_by(ahead).agg(pl.col("^mase.*$").mean()).sort(ahead)
    ax.plot(means[ahead], means.drop(ahead).to_numpy(), marker=".")
    ax.set(xlabel="steps ahead", ylabel="MASE")


def draw_estimates(
    axes: list["Axes"],
    verb: str,
    choice: Choice,
    stack: Stack,
    options: Mapping[str, Any],
    level: float = 0.95,
) -> None:
    """The first few series, one to a panel."""
    if not axes:
        return
    group = np.arange(len(axes))
    model, y, out = choice.run(verb, stack, group, options)
    labels = StackLabels(stack, horizon=options.get("steps", 0))
    for i, ax in enumerate(axes):
        times = labels.times(i, False)
        seen = y[i, : len(times)]
        if is_track(stack):
            tm.plot.path(changed(out)._labelled(labels), seen, series=i, level=level, ax=ax)
        elif verb == "forecast":
            timed = stack.spacing is not None or stack.irregular
            time = (
                np.append(times, labels.times(i, True))
                if timed
                else np.arange(len(seen) + labels.horizon)
            )
            own = changed(out)._labelled(labels if stack.transform else None)
            tm.plot.forecast(own, seen, series=i, time=time, level=level, ax=ax)
        elif out.signal_mean is not None:
            signal = tm.Estimate(out.signal_mean, out.signal_cov, ok=out.ok)
            tm.plot.estimate(signal, seen, series=i, time=times, level=level, ax=ax)
            ax.set_ylabel(str(stack.transform) if stack.transform else "")
        elif choice.chooses:
            tm.plot.estimate(out, seen, series=i, time=times, level=level, ax=ax)
        elif out.mean is None:
            tm.plot.regimes(out, series=i, time=times, ax=ax)
            values = ax.twinx()
            values.plot(times, seen[:, 0], "k", linewidth=0.7)
            present(ax.get_legend()).set_bbox_to_anchor((1.07, 1))
        else:
            reading = getattr(members(model, i), "observation", None)
            direct = (
                reading is not None
                and np.ndim(reading) == 2
                and np.array_equal(reading[0], np.eye(reading.shape[1])[0])
            )
            tm.plot.estimate(
                out, seen if direct else None, series=i, time=times, level=level, ax=ax
            )
        ax.set_title((stack.labels[i] or stack.names[0]).replace("$", r"\$"))
