"""Pictures of diagnostics, particles, fields and studies."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._contracts.estimates import present
from .._contracts.results import Estimate
from .._estimation.diagnostics import Diagnostics
from .._io.extras import require
from .._pytrees.parameters import Numbers
from .._studies.result import Measure, Study
from .._tables.arrays import as_array
from ._drawing import axes_or_new, field_of, new_panels, one_series, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def diagnostics(
    checks: Diagnostics,
    *,
    component: int = 0,
    series: int = 0,
    lags: int = 20,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """The standardised innovations, their quantiles and their autocorrelations, on three axes."""
    over_time, quantiles, correlations = ax = new_panels(3) if ax is None else ax
    errors = one_series(checks.standardised, 2, series)[:, component]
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
    p_value = one_series(checks.p_value, 1, series)[component]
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
    ax, cloud = axes_or_new(ax), field_of(result, "particles", series)[step]
    weights = np.exp(field_of(result, "log_weights", series)[step])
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
        field_of(image, "mean", series)
        if isinstance(image, Estimate)
        else np.asarray(as_array("image", image))
    )
    ax = axes_or_new(ax)
    colours = require("matplotlib", "plot", "tm.plot").colormaps["gray"]
    values = (
        values
        if values.ndim == 2
        else one_series(values, 3, 0 if isinstance(image, Estimate) else series)[..., component]
    )
    ax.imshow(values, **{"cmap": colours.with_extremes(bad="tab:red")} | style)
    ax.set(xticks=[], yticks=[])
    return ax


def study(table: Study, metric: str = "rmse", *, ax: Axes | None = None) -> Axes:
    """A metric with bands of two standard errors, and for the RMSE the Cramér-Rao bound.

    It is drawn along a grid of one axis. With no grid, the RMSE and the NEES are drawn by step, the
    NEES with its 95% chi-square band, and `rmse_by_state` by state.
    """
    if len(table.grid) > 1:
        raise ValueError(f"table has a grid of {len(table.grid)} axes; a plot takes at most one")
    metric = f"{metric}_by_step" if metric in ("rmse", "nees") and not table.grid else metric
    measures = {
        name: scores[metric] for name, scores in table.items() if scores.get(metric) is not None
    }
    if not measures or any(np.ndim(x.mean) > 1 for x in measures.values()):
        raise ValueError(f"metric {metric!r} is not one that this study can draw as a curve")
    ax, name = axes_or_new(ax), next(iter(table.grid), "step")
    if metric == "rmse_by_state":
        return _by_state(measures, table.bound_by_state, ax)
    along = table.grid.get(name)
    if metric == "nees_by_step":
        fewest = min(measures, key=lambda name: measures[name].runs)
        ax.axhspan(*table.nees_band(fewest), color="0.85", zorder=0, label="95% chi-square band")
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
        bound = present(table.bound) if table.grid else table.bound_by_step
        ax.plot(along, bound, "k--", linewidth=1, label="Cramér-Rao bound")
    ax.set(
        xlabel="" if along is None else name,
        ylabel=metric.removesuffix("_by_step").replace("_", " "),
    )
    return with_legend(ax)


def _by_state(measures: dict[str, Measure], bound: np.ndarray | None, ax: Axes) -> Axes:
    """On a logarithmic scale, since the entries have their own units."""
    states = np.arange(len(next(iter(measures.values())).mean))
    for i, (label, (mean, error, *_)) in enumerate(measures.items()):
        offset = 0.6 * ((i + 0.5) / len(measures) - 0.5)
        ax.errorbar(states + offset, mean, 2 * error, fmt="o", label=label)
    if bound is not None:
        ax.hlines(bound, states - 0.4, states + 0.4, "k", "dashed", label="Cramér-Rao bound")
    ax.set(xlabel="state", ylabel="rmse", xticks=states, yscale="log")
    return with_legend(ax)
