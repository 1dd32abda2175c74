"""The picture of a command's estimates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import trimarkov_jax as tm

from .._contracts.estimates import present
from .._tables.labels import StackLabels
from .._tables.stack import Stack
from .models import Choice, take

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_estimates(
    axes: list["Axes"], verb: str, choice: Choice, stack: Stack, options: Mapping[str, Any]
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
        if verb == "forecast":
            time = None if stack.spacing is None else np.append(times, labels.times(i, True))
            tm.plot.forecast(out, seen, series=i, time=time, ax=ax)
        elif out.mean is None:
            tm.plot.regimes(out, series=i, time=times, ax=ax)
            values = ax.twinx()
            values.plot(times, seen[:, 0], "k", linewidth=0.7)
            present(ax.get_legend()).set_bbox_to_anchor((1.07, 1))
        else:
            reading = getattr(take(model, i), "observation", None)
            direct = (
                reading is not None
                and np.ndim(reading) == 2
                and np.array_equal(reading[0], np.eye(reading.shape[1])[0])
            )
            tm.plot.estimate(out, seen if direct else None, series=i, time=times, ax=ax)
        ax.set_title((stack.labels[i] or stack.names[0]).replace("$", r"\$"))
