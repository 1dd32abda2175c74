"""Rolling-origin evaluation of forecasts, from one pass of the filter."""

import math
import warnings
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from .._contracts.columns import Marginals, reach
from .._contracts.estimates import Outcome, present
from .._contracts.method import Imputer, Method, forward, take_step
from .._contracts.model import Model
from .._contracts.predictive import Predictive
from .._contracts.results import Labelled, Record
from .._contracts.series import Series
from .._numerics.algebra import diagonal
from .._numerics.control import each
from .._numerics.quantiles import crps_by_quantiles
from .._pytrees import checks
from .._pytrees.parameters import at_time, changed
from .._pytrees.transfer import on_device
from .._runtime.compiled import Compiled
from .._runtime.devices import Devices
from .._tables.arrays import Observations
from .._tables.frames import Frame
from .._tables.labels import Labels, frame_by_series
from .._tables.transforms import PLAIN, Transform
from .entry import takes_data
from .execute import execute
from .job import Job
from .planner import plan_of


class Backtest(Record, Labelled[Labels]):
    """The result of `backtest`. Scores are means over the origins; NaN marks what cannot be scored.

    Attributes:
        origins: the number of steps that each forecast starts from, oldest first.
        forecast: the mean; for data that were read with a transform such as `log=True`, the median.
        lower: the lower end of its interval.
        upper: the upper end.
        actual: what was observed.
        mase: the absolute error over the mean absolute change across `period` steps before the origin.
        crps: the continuous ranked probability score, in the units of the data.
        coverage: the share of values within their interval.
        ok: False for a series that failed numerically, or has no more than `period` steps before
            its last origin.
    """

    origins: Int[Array, "*batch origins"]
    forecast: Float[Array, "*batch origins steps ny"]
    lower: Float[Array, "*batch origins steps ny"]
    upper: Float[Array, "*batch origins steps ny"]
    actual: Float[Array, "*batch origins steps ny"]
    mase: Float[Array, "*batch steps ny"]
    crps: Float[Array, "*batch steps ny"]
    coverage: Float[Array, "*batch steps ny"]
    ok: Bool[Array, "*batch"]

    def to_frame(self, library: str | None = None) -> Frame:
        """The scores, with a row for each series and each number of steps `ahead`."""
        ahead = np.arange(1, self.mase.shape[-2] + 1)
        columns = self._scores(self._labels and self._labels.columns)
        return frame_by_series(self._labels, "ahead", ahead, columns, library)

    def _scores(self, observed: list[str] | None) -> dict[str, np.ndarray]:
        width = self.mase.shape[-1]
        suffixes = [f"_{x}" * (width > 1) for x in observed or range(width)]
        return {
            name + suffix: np.asarray(getattr(self, name))[..., i]
            for name in _SCORES
            for i, suffix in enumerate(suffixes)
        }

    def __repr__(self) -> str:
        if not checks.is_concrete(self.mase):
            return "Backtest(traced)"
        with warnings.catch_warnings(action="ignore"):  # of a mean of nothing
            means = [np.nanmean(np.asarray(getattr(self, name))) for name in _SCORES]
        origins, steps = self.actual.shape[-3:-1]
        return (
            f"Backtest of {self.ok.size} series, {steps} steps ahead from {origins} origins: "
            + "MASE {:.4g}, CRPS {:.4g}, coverage {:.1%}".format(*means)
        )


_SCORES = ("mase", "crps", "coverage")

Forecasts = tuple[Array, Array, Predictive | None]
"""Means, variances and any law of their own."""


class _Design(NamedTuple):
    steps: int
    origins: int
    every: int
    period: int
    reach: float
    transform: Transform


@takes_data
def backtest(
    model: Model,
    y: Observations,
    steps: int,
    *,
    origins: int = 10,
    every: int = 1,
    level: float = 0.95,
    period: int = 1,
    method: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
    mesh: Devices = None,
) -> Backtest:
    """Forecast from several points near the end of each series, and score against what followed.

    The parameters stay as they are, so fit them to the steps before the first origin. Intervals and
    the CRPS come from the law that `Estimate.quantile` has for each forecast.

    Args:
        model: any model whose filter predicts the mean and the covariance of y.
        y: as for `filter`, as are `method`, `inputs`, `key` and `mesh`.
        steps: how far each forecast goes. The last one ends at the series' last observation.
        origins: the number of forecasts.
        every: the steps from one origin to the next.
        level: that of the intervals.
        period: that of the naive forecast which scales the MASE, such as 12 for months.
    """
    if isinstance(method, Method) and method._takes_scans:
        raise ValueError(
            "method: a backtest cannot score scans, in which the true return is unknown"
        )
    steps, origins = checks.as_count("steps", steps), checks.as_count("origins", origins)
    every, period = checks.as_count("every", every), checks.as_count("period", period)
    job = Job.of("stream", model, y, method, inputs, key, mesh, blind=steps)
    labels = job.labels(y)
    transform = PLAIN if labels is None else labels.transform
    design = _Design(steps, origins, every, period, reach=reach(level), transform=transform)
    if (needed := design.steps + design.every * (design.origins - 1)) >= job.series.steps:
        raise ValueError(
            f"steps and origins hold out {needed} steps, but y has only {job.series.steps}"
        )
    if period > 1 and period >= (known := job.series.steps - steps):
        raise ValueError(
            f"period must be shorter than the {known} steps before the last origin, not {period}"
        )
    out, law = execute(
        plan_of(job, "other", cuts=True), job, lambda x: _backtest(x, design), lambda x: x[0].ok
    )
    return (out if law is None else _under_own_law(out, *law, level))._labelled(labels)


def _under_own_law(out: Backtest, sd: Array, law: Predictive, level: float) -> Backtest:
    def scores(mean: Array, sd: Array, law: Predictive, actual: Array) -> list[np.ndarray]:
        own, seen = Marginals(np.asarray(mean), np.asarray(sd), PLAIN, law), np.asarray(actual)
        lower, upper = own.interval(level)
        with warnings.catch_warnings(action="ignore"):  # of a mean of nothing
            usual = crps_by_quantiles(Marginals(own.mean, own.sd, PLAIN).quantile, seen)
            crps = law.crps(seen, own.mean, own.sd, usual)
            inside = np.where(np.isnan(seen + own.mean), np.nan, (lower <= seen) & (seen <= upper))
            found = lower, upper, *(np.nanmean(x, axis=-3) for x in (crps, inside))
        return [x.astype(seen.dtype) for x in found]

    names, given = ("lower", "upper", "crps", "coverage"), (out.forecast, sd, law, out.actual)
    if checks.is_concrete(given):
        found = map(on_device, scores(*given))
    else:
        like, given = [getattr(out, name) for name in names], lax.stop_gradient(given)
        found = jax.pure_callback(scores, like, *given, vmap_method="broadcast_all")
    return changed(out, **dict(zip(names, found, strict=True)))


@Compiled
def _backtest(job: Job, design: _Design) -> tuple[Backtest, tuple[Array, Predictive] | None]:
    """Also gives the deviations and the law of forecasts that are not Gaussian."""

    def task(method: Method, model: Model, series: Series) -> tuple[PyTree, Outcome]:
        result, beliefs, _ = forward(method, model, series)
        if result.steps.observation_mean is None or result.steps.observation_cov is None:
            raise ValueError(
                f"method {type(method).__name__} predicts no mean and covariance of y to score"
            )
        end = (~jnp.isnan(series.y).all(axis=1) * jnp.arange(1, series.steps + 1)).max()
        origins = end - design.steps - design.every * jnp.arange(design.origins)[::-1]

        def onward(belief: PyTree, time: Array) -> tuple[PyTree, Forecasts]:
            u = None if series.inputs is None else series.inputs[time]
            blank = changed(series, complete=False).observation(
                time, jnp.full_like(series.y[0], jnp.nan), u
            )
            belief, now = take_step(*at_time((method, model), time), belief, blank)
            moments = present(now.observation_mean), diagonal(present(now.observation_cov))
            return belief, (*moments, at_time(model, time)._predictive(u, now.predicted_probs))

        def from_origin(times: Array) -> Forecasts:
            if isinstance(method, Imputer):  # it forecasts from the smoother, which is more exact
                y = jnp.where(jnp.arange(series.steps)[:, None] < times[0], series.y, jnp.nan)
                known = changed(series, y=y, complete=False)
                (mean, cov), law, ok = method._at_steps(model, known, times)
                return jnp.where(ok, mean, jnp.nan), jax.vmap(diagonal)(cov), law
            return lax.scan(onward, jax.tree.map(lambda x: x[times[0]], beliefs), times)[1]

        times = (jnp.maximum(origins, 0)[:, None] + jnp.arange(design.steps)).astype(jnp.int32)
        mean, variance, own = each(from_origin)(times)
        usable = (origins > 0)[:, None, None] & jnp.isfinite(variance) & result.outcome.ok
        law = jnp.where(usable, mean, jnp.nan), jnp.sqrt(variance)
        ok = result.outcome.ok & (origins[-1] > design.period)
        out = _scored(*law, series.y, origins, times, design, ok)
        return (out, None if own is None else (law[1], own)), Outcome(ok)

    (out, law), outcome = job.run(task)
    return changed(out, ok=outcome.ok), law


def _scored(
    mean: Array, sd: Array, y: Array, origins: Array, times: Array, design: _Design, ok: Array
) -> Backtest:
    mapped = design.transform.back
    forecast, lower, upper = (mapped(mean + side * design.reach * sd) for side in (0, -1, 1))
    values, error = mapped(y), y[times] - mean
    actual, z = values[times], error / jnp.maximum(sd, jnp.finfo(sd.dtype).tiny ** 0.5)
    if design.transform.is_log:  # Baran and Lerch (2015)
        of_mean = 2 * jnp.exp(mean + sd**2 / 2)
        crps = actual * (2 * ndtr(z) - 1) - of_mean * (ndtr(z - sd) - ndtr(-sd / 2**0.5))
    elif design.transform:
        crps = crps_by_quantiles(lambda p: mapped(mean + NormalDist().inv_cdf(p) * sd), actual)
    else:
        crps = error * (2 * ndtr(z) - 1) + sd * (2**0.5 * jnp.exp(-(z**2) / 2) - 1) / math.pi**0.5
    moves = abs(values[design.period :] - values[: -design.period])
    changes = jnp.pad(moves, ((design.period, 0), (0, 0)), constant_values=jnp.nan)
    naive = (jnp.nancumsum(changes, axis=0) / (~jnp.isnan(changes)).cumsum(axis=0))[times[:, 0] - 1]
    mase = abs(actual - forecast) / jnp.where(naive > 0, naive, jnp.nan)[:, None]
    # A transform may map an end of the interval to zero, which the data can equal.
    is_inside = (abs(error) <= design.reach * sd) | ((lower <= actual) & (actual <= upper))
    inside = jnp.where(jnp.isnan(error), jnp.nan, is_inside.astype(y.dtype))
    mase, crps, inside = (jnp.nanmean(x, axis=0) for x in (mase, crps, inside))
    return Backtest(origins, forecast, lower, upper, actual, mase, crps, inside, ok)
