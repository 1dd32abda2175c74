"""Filtering, smoothing, the likelihood, forecasts and posterior draws."""

from collections.abc import Sequence
from typing import cast

import jax
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import Estimates, Outcome, Pass, present
from .._contracts.method import Method, Predictor, Sampler, smooth_series
from .._contracts.model import Model
from .._contracts.results import Estimate, Trajectories
from .._contracts.series import Series
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import changed
from .._runtime.compiled import Compiled
from .._runtime.devices import Devices
from .._tables.arrays import Observations
from .dispatch import IMPUTED, disturbances_in, imputed
from .entry import takes_data
from .execute import execute
from .job import Job
from .keep import FILTERED, HIDDEN_LAW, PREDICTED, Keep, as_estimate, as_names, select, with_laws
from .planner import plan_of


@takes_data
def filter(
    model: Model,
    y: Observations,
    *,
    method: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
    keep: Sequence[str] | None = None,
    mesh: Devices = None,
) -> Estimate:
    """The law of each hidden state given the observations up to its time.

    Args:
        model: any model. Its batch axes broadcast against those of `y`.
        y: observations of shape `(T,)`, `(T, ny)` or `(*batch, T, ny)`, a list of series of any
            lengths, a masked array or a data frame. NaN is a missing entry.
        method: the algorithm; each family has a default.
        inputs: u, shaped like `y`, for a model that takes inputs.
        key: a random key, for a method that draws.
        keep: the fields of `Estimate` to compute. By default, the law of the hidden state and
            `loglik`. `ok` is always given.
        mesh: devices that share the batch: a `jax.sharding.Mesh`, or a list such as `jax.devices()`.
    """
    job = Job.of("filter", model, y, method, inputs, key, mesh)
    names = as_names(keep)
    plan = plan_of(job, "filter", names, pads=True)
    return execute(plan, job, lambda job: _filter(job, names))._labelled(job.labels(y))


@takes_data
def smooth(
    model: Model,
    y: Observations,
    *,
    method: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
    keep: Sequence[str] | None = None,
    mesh: Devices = None,
) -> Estimate:
    """The law of each hidden state, and of each consecutive pair, given the whole series.

    The arguments are those of `filter`.
    """
    job = Job.of("smooth", model, y, method, inputs, key, mesh)
    names = as_names(keep)
    plan = plan_of(job, "smooth", names, pads=True)
    return execute(plan, job, lambda job: _smooth(job, names))._labelled(job.labels(y))


@takes_data
def loglik(
    model: Model,
    y: Observations,
    *,
    method: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
    mesh: Devices = None,
) -> Float[Array, "*batch"]:
    """The log-likelihood of each series. Nothing is stored per step.

    It is -inf for data that the model cannot produce, and NaN for a series that fails numerically.
    The arguments are those of `filter`.
    """
    job = Job.of("filter", model, y, method, inputs, key, mesh)
    return execute(plan_of(job, "loglik", pads=True), job, _loglik, _is_finite)


@takes_data
def forecast(
    model: Model,
    y: Observations,
    steps: int,
    *,
    method: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
    keep: Sequence[str] | None = None,
    mesh: Devices = None,
) -> Estimate:
    """The law of the states and observations of the `steps` steps after the end of each series.

    Observations are in `observation_mean` and `observation_cov`. `inputs` and time-varying
    parameters must cover the forecast steps too. The other arguments are those of `filter`.
    """
    horizon = checks.as_steps("steps", steps)
    job = Job.of("filter", model, y, method, inputs, key, mesh, horizon)
    names = as_names(keep)
    plan = plan_of(job, "forecast", names, pads=True)
    return execute(plan, job, lambda job: _forecast(job, names))._labelled(job.labels(y))


@takes_data
def sample_posterior(
    model: Model,
    y: Observations,
    *,
    key: PRNGKeyArray | None = None,
    samples: int | Sequence[int] | None = None,
    method: Method | None = None,
    inputs: Observations | None = None,
    mesh: Devices = None,
) -> Trajectories:
    """Hidden paths drawn from their joint law given the whole series.

    There is one path for each series, or `samples` of them along new leading axes. `key` is
    required. The other arguments are those of `filter`.
    """
    draws = checks.as_shape("samples", samples)
    job = Job.of("sample", model, y, method, inputs, key, mesh)
    return execute(plan_of(job, "other", cuts=not draws), job, lambda job: _sample(job, draws))


def _is_finite(loglik: Array) -> AnyArray:
    xp = checks.array_module(loglik)
    return xp.isfinite(xp.asarray(loglik))


@Compiled
def _filter(job: Job, keep: Keep) -> Estimate:
    def task(method: Method, model: Model, series: Series) -> Pass[None]:
        result = method._filter(model, series)
        usual = FILTERED if model._shows_state else PREDICTED
        return with_laws(select(result, series.y, keep, usual), result.steps, model, series)

    return as_estimate(*job.run(task))


@Compiled
def _loglik(job: Job) -> Array:
    return present(job.likelihood().loglik)


@Compiled
def _smooth(job: Job, keep: Keep) -> Estimate:
    def task(method: Method, model: Model, series: Series) -> Pass[None]:
        usual = (*HIDDEN_LAW, "lag_cov", "pair_probs", "loglik")
        steps, outcome = smooth_series(method, model, series)
        steps |= disturbances_in(keep or (), method, model, series)
        if any(name in IMPUTED for name in keep or ()):
            steps |= imputed(method, model, series, steps)
        kept = select(Pass(steps, outcome), series.y, keep, usual)
        steps, outcome = with_laws(kept, steps, model, series)
        # The last step has no pair.
        pairs = Estimates(lag_cov=steps.lag_cov, pair_probs=steps.pair_probs)
        return Pass(steps | jax.tree.map(lambda x: x[:-1], pairs), outcome)

    return as_estimate(*job.run(task))


@Compiled
def _forecast(job: Job, keep: Keep) -> Estimate:
    def task(method: Method, model: Model, series: Series) -> Pass[None]:
        usual = (*HIDDEN_LAW, "observation_mean", "observation_cov", "observation_probs")
        if isinstance(method, Predictor):
            return select(method._forecast(model, series), series.y[-series.horizon :], keep, usual)
        result = method._filter(model, series)
        kept = select(result, series.y, keep, usual)
        steps, outcome = with_laws(kept, result.steps, model, series)
        ahead = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, series.end, series.horizon), steps
        )
        return Pass(ahead, outcome)

    return as_estimate(*job.run(task))


@Compiled
def _sample(job: Job, draws: tuple[int, ...]) -> Trajectories:
    def task(method: Method, model: Model, series: Series) -> tuple[Trajectories, Outcome]:
        draw = cast(Sampler, method)._sample(model, series)
        return draw.paths, Outcome(draw.ok)

    paths, outcome = job.run(task, draws)
    return changed(paths, ok=outcome.ok)
