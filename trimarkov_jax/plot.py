"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

They need Matplotlib. `series` picks one series of a batch, by its id or by its number in row-major
order. The time axis is that of the panel or the frame that was filtered, or `time`, or the steps.
"""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._contracts.estimates import present
from ._contracts.results import Estimate
from ._estimation.diagnostics import Diagnostics
from ._io.extras import require
from ._pytrees.checks import AnyArray
from ._pytrees.parameters import Numbers
from ._studies.result import Study
from ._tables.arrays import Observations, as_array
from ._tables.frames import Frame
from ._tables.labels import StackLabels, plottable
from ._tables.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["diagnostics", "estimate", "field", "forecast", "particles", "regimes", "study"]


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
    """One entry of the state with its band, over the same entry of `y` and of the true states."""
    ax, series = _axes(ax), _number(result, series)
    mean = _field(result, "mean", series)[:, component]
    time = _time(result, series, time, len(mean))
    if y is not None:
        ax.plot(
            time,
            _data("y", y, result, series, component)[: len(time)],
            ".",
            color="0.55",
            markersize=4,
            label="observed",
        )
    if truth is not None:
        ax.plot(
            time,
            _data("truth", truth, result, series, component)[: len(time)],
            color="0.15",
            linewidth=1,
            label="truth",
        )
    variance = (
        None if result.cov is None else _field(result, "cov", series)[:, component, component]
    )
    return _band(_named(ax, result, series, component), time, mean, variance, level, label)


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
    ax, series = _axes(ax), _number(result, series)
    mean = _field(result, "observation_mean", series)[:, component]
    past = np.zeros(0) if y is None else _data("y", y, result, series, component)
    if time is None and (labels := result._labels) is not None:
        before, after = labels.times(series, False), labels.times(series, True)
        if before.dtype.kind == after.dtype.kind:
            time = np.concatenate([before[: len(past)], after])
    time = np.arange(len(past) + len(mean)) if time is None else plottable(time)
    if len(past):
        ax.plot(time[: len(past)], past, color="0.35", linewidth=1, label="observed")
    variance = _field(result, "observation_cov", series)[:, component, component]
    return _band(
        _named(ax, result, series, component), time[-len(mean) :], mean, variance, level, "forecast"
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
    ax, series = _axes(ax), _number(result, series)
    probs = _field(result, "regime_probs", series)
    time = _time(result, series, time, len(probs))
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
    _named(ax, result, series, None).set(
        ylabel="probability", yticks=[0, 0.5, 1], ymargin=0, xmargin=0
    )
    return _legend(ax)


def diagnostics(
    checks: Diagnostics,
    *,
    component: int = 0,
    series: int = 0,
    lags: int = 20,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """The standardised innovations, their quantiles and their autocorrelations, on three axes."""
    over_time, quantiles, correlations = ax = _panels(3) if ax is None else ax
    errors = _one(checks.standardised, 2, series)[:, component]
    seen, normal = np.sort(errors[~np.isnan(errors)]), statistics.NormalDist()
    over_time.plot(errors, linewidth=0.8)
    over_time.axhspan(-1.96, 1.96, color="0.9", zorder=0)
    over_time.set(title="Standardised innovations", xlabel="step")
    quantiles.plot([normal.inv_cdf((i + 0.5) / len(seen)) for i in range(len(seen))], seen, ".")
    quantiles.axline((0, 0), slope=1, color="0.3", linewidth=1)
    quantiles.set(title="Quantiles", xlabel="normal")
    centred = np.nan_to_num(errors - seen.mean())
    shown = range(1, min(lags + 1, len(errors)))
    correlations.bar(shown, [centred[k:] @ centred[:-k] / (centred @ centred) for k in shown])
    correlations.axhspan(-1.96 / len(seen) ** 0.5, 1.96 / len(seen) ** 0.5, color="0.9", zorder=0)
    p_value = _one(checks.p_value, 1, series)[component]
    correlations.set(title=f"Autocorrelation; Ljung-Box p = {p_value:.2g}", xlabel="lag")
    correlations.locator_params(axis="x", integer=True)
    return ax


def particles(
    result: Estimate,
    step: int = -1,
    *,
    components: tuple[int, int] | int = (0, 1),
    series: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The cloud at one step, with areas in proportion to the weights; for one entry, a histogram.

    The result must keep `particles` and `log_weights`.
    """
    ax, cloud = _axes(ax), _field(result, "particles", series)[step]
    weights = np.exp(_field(result, "log_weights", series)[step])
    cloud = cloud.reshape(len(cloud), -1)
    if isinstance(components, int) or cloud.shape[1] == 1:
        entry = components if isinstance(components, int) else 0
        ax.hist(cloud[:, entry], bins=40, weights=weights, density=True)
        ax.set(xlabel=f"state {entry}", ylabel="density")
    else:
        cloud, weights = cloud[weights > 0], weights[weights > 0]
        ax.scatter(
            *cloud[:, components].T, s=0.3 + 12 * weights / weights.max(), alpha=0.5, linewidths=0
        )
    return ax


def field(
    image: Estimate | Numbers,
    *,
    component: int = 0,
    series: int = 0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """An image, or the mean of an estimate. Missing pixels are red; `style` goes to `imshow`."""
    values = (
        _field(image, "mean", series)
        if isinstance(image, Estimate)
        else np.asarray(as_array("image", image))
    )
    ax = _axes(ax)
    colours = require("matplotlib", "plot", "tm.plot").colormaps["gray"]
    values = (
        values
        if values.ndim == 2
        else _one(values, 3, 0 if isinstance(image, Estimate) else series)[..., component]
    )
    ax.imshow(values, **{"cmap": colours.with_extremes(bad="tab:red")} | style)
    ax.set(xticks=[], yticks=[])
    return ax


def study(table: Study, metric: str = "rmse", *, ax: Axes | None = None) -> Axes:
    """A metric with bands of two standard errors, and for the RMSE the Cramér-Rao bound.

    It is drawn along a grid of one axis. With no grid, the RMSE is drawn by step.
    """
    if len(table.grid) > 1:
        raise ValueError(f"table has a grid of {len(table.grid)} axes; a plot takes at most one")
    metric = "rmse_by_step" if metric == "rmse" and not table.grid else metric
    measures = {
        name: scores[metric] for name, scores in table.items() if scores.get(metric) is not None
    }
    if not measures or any(np.ndim(x.mean) > 1 for x in measures.values()):
        raise ValueError(f"metric {metric!r} is not one that this study can draw as a curve")
    ax, name = _axes(ax), next(iter(table.grid), "step")
    along = table.grid.get(name)
    for label, (mean, error, *_) in measures.items():
        if not np.ndim(mean):
            ax.bar(label, mean, yerr=2 * error, label=label)
            continue
        along = np.arange(len(mean)) if along is None else along
        (line,) = ax.plot(along, mean, marker="." if table.grid else "", label=label)
        ax.fill_between(
            along,
            mean - 2 * error,
            mean + 2 * error,
            color=line.get_color(),
            alpha=0.2,
            linewidth=0,
        )
    if along is not None and table.bound_by_step is not None and metric.startswith("rmse"):
        ax.plot(
            along,
            present(table.bound) if table.grid else table.bound_by_step,
            "k--",
            linewidth=1,
            label="Cramér-Rao bound",
        )
    ax.set(
        xlabel="" if along is None else name,
        ylabel=metric.removesuffix("_by_step").replace("_", " "),
    )
    return _legend(ax)


def _axes(ax: Axes | None) -> Axes:
    return _panels(1)[0] if ax is None else ax


def _panels(count: int) -> Sequence[Axes]:
    pyplot = require("matplotlib.pyplot", "plot", "tm.plot")
    return pyplot.subplots(
        1, count, figsize=(6 + 2 * count, 3), layout="constrained", squeeze=False
    )[1][0]


def _legend(ax: Axes) -> Axes:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _band(
    ax: Axes,
    time: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray | None,
    level: float,
    label: str,
) -> Axes:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level!r}")
    mean = mean[: len(time)]
    (line,) = ax.plot(
        time, mean, label=label if variance is None else f"{label}, {100 * level:g}% band"
    )
    if variance is not None:
        reach = statistics.NormalDist().inv_cdf(0.5 + level / 2) * np.sqrt(
            np.maximum(variance[: len(time)], 0)
        )
        ax.fill_between(
            time, mean - reach, mean + reach, color=line.get_color(), alpha=0.2, linewidth=0
        )
    return _legend(ax)


def _one(values: AnyArray, rank: int, series: int) -> np.ndarray:
    batch = np.shape(values)[: np.ndim(values) - rank]
    if not 0 <= series < np.prod(batch):
        raise ValueError(f"series must be from 0 to {int(np.prod(batch)) - 1}, not {series}")
    return np.asarray(values[np.unravel_index(series, batch)] if batch else values)


def _field(result: Estimate, name: str, series: int) -> np.ndarray:
    values = getattr(result, name, (result.extras or {}).get(name))
    if values is None:
        raise ValueError(f"result has no {name}: the model has none, or `keep` left it out")
    return _one(values, np.ndim(values) - result._batch_rank, series)


def _number(result: Estimate, series: int | str) -> int:
    if not isinstance(series, str):
        return series
    ids = (result._labels and result._labels.ids) or []
    if series not in ids:
        raise ValueError(
            f"series {series!r} is not among the ids of the result: {', '.join(ids[:30]) or 'it has none'}"
        )
    return ids.index(series)


def _named(ax: Axes, result: Estimate, series: int, component: int | None) -> Axes:
    """With the id as the title, and the names of the time and of the observed entry on the axes."""
    if not isinstance(labels := result._labels, StackLabels):
        return ax
    ids, columns = labels.ids, labels.columns
    texts = {"xlabel": labels.time_name, "title": ids[series % len(ids)] if ids else ax.get_title()}
    if component is not None and component < len(columns) and columns != ["value"]:
        texts["ylabel"] = columns[component]
    ax.set(**{name: text.replace("$", r"\$") for name, text in texts.items()})
    return ax


def _data(
    name: str, values: Observations, result: Estimate, series: int, component: int
) -> np.ndarray:
    if isinstance(values, Panel):
        names = result._labels and result._labels.columns
        stack = values._stack(len(names) if names else None)
        return stack.values[stack.rows(np.array([series % len(stack.lengths)]))[1], component]
    if isinstance(values, list | tuple) and getattr(values[0], "shape", ()):
        values = values[series]
    array = np.asarray(as_array(name, values))
    return array if array.ndim == 1 else _one(array, 2, series * (array.ndim > 2))[:, component]


def _time(result: Estimate, series: int, time: Frame, steps: int) -> np.ndarray:
    if time is None:
        time = (
            np.arange(steps)
            if result._labels is None
            else result._labels.times(series, bool(result._labels.horizon))
        )
    return plottable(time)
