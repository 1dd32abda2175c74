"""Whether the residuals of a fit show a season that its model lacks."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._contracts.estimates import Outcome, present
from .._contracts.method import Method, Predictor
from .._contracts.model import Model
from .._contracts.series import Series
from .._linear.sample import Sample, autocorrelations
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Leaf, map_leaves
from .._runtime.batching import batch_shape
from .._runtime.compiled import Compiled
from .._verbs.execute import execute
from .._verbs.job import Job
from .._verbs.planner import plan_of

_MOST_STEPS = 4096
_SUSPECT, _CLEAR = 3.5, 4
"""In standard errors of an autocorrelation."""


def left_out_seasons(
    model: Model, series: Series, known: tuple[int, ...]
) -> Int[np.ndarray, " series"]:
    """The period for each series, or 0. `known` are the periods that the model has.

    Residuals are computed only for the series whose differences look seasonal, so most fits compile nothing.
    """
    batch = batch_shape(model=model, y=series)
    periods = np.zeros(math.prod(batch), int)
    if series.y.shape[-1] > 1 or len(batch) > 1:
        return periods
    y = np.broadcast_to(np.asarray(series.y), (len(periods), *series.y.shape[-2:]))
    changes = Sample(y, lags=(1, *known)).differenced(y[:, :_MOST_STEPS])
    if not len(suspects := np.flatnonzero(_period(changes[..., 0], _SUSPECT))):
        return periods

    def own(leaf: Leaf) -> AnyArray:
        return np.asarray(leaf.value)[suspects] if leaf.batch_shape == batch != () else leaf.value

    model, series = map_leaves(own, (model, series))
    job = Job.of("filter", model, series.y, None, series.inputs, None)
    errors = execute(plan_of(job, "loglik", pads=True), job, _residuals, lambda out: out[1].ok)[0]
    periods[suspects] = _period(np.asarray(errors).reshape(len(suspects), -1), _CLEAR)
    return periods


@Compiled
def _residuals(job: Job) -> tuple[Float[Array, "*batch T"], Outcome]:
    def task(method: Method, model: Model, series: Series) -> tuple[Array, Outcome]:
        if isinstance(method, Predictor):
            return method._residuals(model, series)
        steps, outcome = method._filter(model, series)
        error = (series.y - present(steps.observation_mean))[:, 0]
        variance = present(steps.observation_cov)[:, 0, 0]
        usable = jnp.isfinite(variance) & (variance > 0)
        return jnp.where(usable, error / jnp.sqrt(variance), jnp.nan), Outcome(outcome.ok)

    return job.run(task)


def common_period(y: Float[np.ndarray, "series T"]) -> int:
    """The period that the most series of a sample show, if a tenth of them do, or else 1."""
    some = y[:: max(len(y) // 512, 1), :_MOST_STEPS]
    periods = _period(np.diff(some, axis=1), _SUSPECT)
    votes = np.bincount(periods, minlength=2)[1:]
    return int(votes.argmax()) + 1 if votes.max() >= len(some) / 10 else 1


def _period(x: Float[np.ndarray, "series T"], least: float) -> Int[np.ndarray, " series"]:
    """The first high peak of the autocorrelations that follows a dip, and comes again at twice its lag."""
    x = x[:, :_MOST_STEPS]
    lags = np.arange(2, x.shape[1] // 3 + 1)
    if not len(lags):
        return np.zeros(len(x), int)
    scores = autocorrelations(x, 2 * lags[-1]) * np.sqrt((~np.isnan(x)).sum(axis=1, keepdims=True))
    own, lowest = scores[:, lags], np.minimum.accumulate(scores, axis=1)[:, lags]
    peaks = (own >= scores[:, lags - 1]) & (own >= scores[:, lags + 1])
    heights = own * (
        peaks & (own > least + np.maximum(lowest, 0)) & (scores[:, 2 * lags] > least / 2)
    )
    highest = heights.max(axis=1)
    return lags[(heights >= 0.8 * highest[:, None]).argmax(axis=1)] * (highest > 0)
