"""Pictures of the estimates of one series."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._contracts.columns import as_level
from .._contracts.results import Estimate
from .._pytrees.parameters import changed
from .._tables.arrays import Observations
from .._tables.frames import Frame
from .._tables.labels import plottable
from ._drawing import (
    axes_or_new,
    data_of,
    draw_band,
    field_of,
    new_panels,
    number_of,
    one_series,
    time_of,
    with_legend,
    with_names,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ELLIPSES = 30


def estimate(
    result: Estimate,
    y: Observations | None = None,
    *,
    truth: Observations | None = None,
    component: int = 0,
    series: int | str = 0,
    level: float = 0.95,
    time: Frame | None = None,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """One entry of the state with its band, over the same entry of `y` and of the true states.

    For a model that shows no state, it draws the prediction of each y, once that has a variance.
    """
    ax, series = axes_or_new(ax), number_of(result, series)
    if result.mean is None and result.observation_cov is not None:
        is_open = np.isinf(np.diagonal(result.observation_cov, 0, -2, -1))
        predicted = np.where(is_open, np.nan, np.asarray(result.observation_mean))
        shown = changed(result, mean=predicted, cov=result.observation_cov)
        result = shown._labelled(result._labels)
    mean = field_of(result, "mean", series)[:, component]
    time = time_of(result, series, time, len(mean))
    if y is not None:
        observed = data_of("y", y, result, series, component)[: len(time)]
        ax.plot(time, observed, ".", color="0.55", markersize=4, label="observed")
    if truth is not None:
        true_values = data_of("truth", truth, result, series, component)[: len(time)]
        ax.plot(time, true_values, color="0.15", linewidth=1, label="truth")
    variance = (
        None if result.cov is None else field_of(result, "cov", series)[:, component, component]
    )
    return draw_band(with_names(ax, result, series, component), time, mean, variance, level, label)


def forecast(
    result: Estimate,
    y: Observations | None = None,
    *,
    component: int = 0,
    series: int | str = 0,
    level: float = 0.95,
    time: Frame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One entry of the forecast observations with its band, after `y`. `time` covers both."""
    ax, series = axes_or_new(ax), number_of(result, series)
    mean = field_of(result, "observation_mean", series)[:, component]
    past = np.zeros(0) if y is None else data_of("y", y, result, series, component)
    if time is None and (labels := result._labels) is not None:
        before, after = labels.times(series, False), labels.times(series, True)
        if before.dtype.kind == after.dtype.kind:
            time = np.concatenate([before[: len(past)], after])
    time = np.arange(len(past) + len(mean)) if time is None else plottable(time)
    if len(past):
        earlier = result._transform.back(past)
        ax.plot(time[: len(past)], earlier, color="0.35", linewidth=1, label="observed")
    variance = field_of(result, "observation_cov", series)[:, component, component]
    own = jax.tree.map(lambda x: one_series(x, x.ndim - result._batch_rank, series), result)
    lower, upper = (x[:, component] for x in own._labelled(result._labels).interval(level))
    return draw_band(
        with_names(ax, result, series, component),
        time[-len(mean) :],
        mean,
        variance,
        level,
        "forecast",
        result._transform,
        (lower, upper),
    )


def regimes(
    result: Estimate,
    *,
    truth: Observations | None = None,
    series: int | str = 0,
    time: Frame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probabilities of the regimes, stacked; the true regimes as a strip above them."""
    ax, series = axes_or_new(ax), number_of(result, series)
    probs = field_of(result, "regime_probs", series)
    time = time_of(result, series, time, len(probs))
    colours = [f"C{k}" for k in range(probs.shape[1])]
    names = [f"regime {k}" for k in range(len(colours))]
    ax.stackplot(
        time, probs[: len(time)].T, labels=names, colors=colours, step="mid", alpha=0.7, linewidth=0
    )
    if truth is not None:
        path = np.reshape(np.asarray(truth), (-1, len(probs)))[series, : len(time)]
        for k, colour in enumerate(colours):
            ax.fill_between(time, 1.03, 1.1, where=path == k, step="mid", color=colour, linewidth=0)
            ax.vlines(time[path == k], 1.03, 1.1, color=colour)
    with_names(ax, result, series, None).set(
        ylabel="probability", yticks=[0, 0.5, 1], ymargin=0, xmargin=0
    )
    return with_legend(ax)


def components(
    result: Estimate,
    y: Observations | None = None,
    *,
    series: int | str = 0,
    level: float = 0.95,
    time: Frame | None = None,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Each component with its band, on axes of its own; above them `y`, if it is given."""
    if result.components is None:
        raise ValueError(
            "result has no components: the model is no sum of them, or `keep` left them out"
        )
    series, count = number_of(result, series), len(result.components) + (y is not None)
    ax = new_panels(count, stacked=True) if ax is None else ax
    if len(ax) != count:
        raise ValueError(f"ax must be {count} axes, not {len(ax)}")
    times = time_of(
        result, series, time, len(field_of(next(iter(result.components.values())), "mean", series))
    )
    if y is not None and result._labels is not None and result._labels.horizon:
        raise ValueError(
            "y does not go with the components of a forecast; draw it with tm.plot.forecast"
        )
    for own, (name, part) in zip(
        ax[-len(result.components) :], result.components.items(), strict=True
    ):
        mean = field_of(part, "mean", series)[:, 0]
        variance = field_of(part, "cov", series)[:, 0, 0]
        draw_band(own, times, mean, variance, level, None).set_ylabel(name)
    if y is not None:
        past = data_of("y", y, result, series, 0)
        ax[0].plot(times, past[: len(times)], color="0.35", linewidth=1)
        ax[0].set_ylabel(str(result._transform) if result._transform else "observed")
    with_names(ax[0], result, series, None).set_xlabel("")
    return ax


def path(
    result: Estimate,
    y: Observations | None = None,
    *,
    components: tuple[int, int] | None = None,
    series: int | str = 0,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Two entries against each other, such as the coordinates of a track, with ellipses along it.

    They are those of the signal if the result has it, and else of the state. Columns that are named
    as a latitude and a longitude are drawn as on a map.
    """
    level = as_level(level)
    ax, series = axes_or_new(ax, square=True), number_of(result, series)
    prefix = next(
        (x for x in ("observation_", "signal_") if getattr(result, f"{x}mean") is not None), ""
    )
    mean = field_of(result, f"{prefix}mean", series)
    names = (result._labels and result._labels.columns) or []
    on_map = [
        i for word in ("lon|lng", "lat") for i, x in enumerate(names) if re.match(word, x.lower())
    ]
    pair = list(components or (on_map if len(on_map) == 2 else (0, 1)))
    if max(pair) >= mean.shape[1]:
        raise ValueError(
            f"components must be two of the {mean.shape[1]} entries, not {tuple(pair)}"
        )
    mean = mean[: len(time_of(result, series, None, len(mean))), pair]
    if y is not None:
        points = (data_of("y", y, result, series, i) for i in pair)
        ax.plot(*points, ".", color="0.55", markersize=4, label="observed")
    (line,) = ax.plot(*mean.T, label=f"estimate, {100 * level:g}% ellipses")
    if getattr(result, f"{prefix}cov") is not None:
        cov = field_of(result, f"{prefix}cov", series)[: len(mean), pair][..., pair]
        shown = np.flatnonzero(np.isfinite(cov).all(axis=(1, 2)))[
            :: -(-len(mean) // _MOST_ELLIPSES)
        ]
        (sizes, directions), angle = np.linalg.eigh(cov[shown]), np.linspace(0, 2 * np.pi, 40)
        circle = np.sqrt(-2 * np.log1p(-level)) * np.array([np.cos(angle), np.sin(angle)])
        for outline in mean[shown, :, None] + directions * np.sqrt(abs(sizes))[:, None] @ circle:
            ax.fill(*outline, color=line.get_color(), alpha=0.2, linewidth=0)
    with_names(ax, result, series, None)
    texts = [names[i].replace("$", r"\$") if i < len(names) else "" for i in pair]
    ax.set(xlabel=texts[0], ylabel=texts[1])
    ax.set_aspect(
        1 / max(np.cos(np.radians(np.nanmean(mean[:, 1]))), 0.05) if pair == on_map else 1,
        "datalim",
    )
    return with_legend(ax)
