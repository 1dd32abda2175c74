"""The picture of a command's estimates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import trimarkov_jax as tm

from .._contracts.estimates import present
from .._tables.files.panel import Panel
from .models import Choice, take

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_estimates(
    axes: list["Axes"], verb: str, choice: Choice, panel: Panel, options: Mapping[str, Any]
) -> None:
    """The first few series, one to a panel."""
    if not axes:
        return
    group = np.arange(len(axes))
    model, y, out = choice.run(verb, panel, group, options)
    for i, ax in enumerate(axes):
        times = panel.times.values[panel.rows(group[i : i + 1])[1]]
        seen = y[i, : len(times)]
        ahead = (
            panel.times_ahead(group[i : i + 1], options["steps"]) if verb == "forecast" else None
        )
        times = times if ahead is None else np.append(times, ahead)
        times = times.astype("datetime64[us]") if panel.times.dated else times
        if verb == "forecast":
            tm.plot.forecast(out, seen, series=i, time=None if ahead is None else times, ax=ax)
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
        ax.set_title((panel.labels[i] or panel.names[0]).replace("$", r"\$"))
