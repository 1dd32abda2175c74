"""Decisions about the hidden path."""

from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.estimates import Outcome, present
from .._contracts.method import Decoder, Method, smooth_series
from .._contracts.model import Model
from .._contracts.series import Series
from .._discrete.hidden import DiscreteModel
from .._linear.system import LinearModel
from .._nonlinear.conditional import Conditional
from .._nonlinear.filter import Approximate
from .._nonlinear.mode import most_probable_path
from .._particle.best_path import best_particles
from .._particle.filter import Bootstrap
from .._particle.state_space import UserModel
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._runtime.compiled import Compiled
from .._runtime.devices import Devices
from .._tables.arrays import Observations
from .entry import takes_data
from .execute import execute
from .inference import filter
from .job import Job
from .planner import plan_of


class Detection(NamedTuple):
    """`log_odds` is log P(r[t] = 0 | y[:t+1]) - log P(r[t] = 1 | y[:t+1])."""

    log_odds: Float[Array, "*batch T"]
    decision: Int[Array, "*batch T"]


@takes_data
def decode(
    model: Model,
    y: Observations,
    *,
    criterion: Literal["map", "mpm"] = "map",
    method: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
    mesh: Devices = None,
) -> Int[Array, "*batch T"] | Float[Array, "*batch T nx"]:
    """The regimes of each series, given all of it; or for a model with none, the path of its state.

    `criterion="map"` gives the most probable path. `"mpm"` gives the most probable regime of each
    step, which makes the fewest errors but may not be a possible path. The result is -1 past the
    end of a series, and throughout one that is not `ok`. The other arguments are those of `filter`.

    A path of states has NaN for that. It is exact for a linear model. With additive noise it is the
    local maximum that the smoother of `method` leads to; with `Bootstrap`, the best through its particles.
    """
    verb = "decode" if checks.as_choice("criterion", criterion, "map", "mpm") == "map" else "smooth"
    if isinstance(model, LinearModel | Conditional | UserModel):
        return _most_probable_states(
            Job.of("smooth", model, y, method, inputs, key, mesh), criterion
        )
    job = Job.of(verb, model, y, method, inputs, key, mesh)

    def is_ok(regimes: Array) -> AnyArray:
        return checks.array_module(regimes).asarray(regimes)[..., 0] >= 0

    return execute(plan_of(job, "other", pads=True), job, lambda x: _decode(x, criterion), is_ok)


@takes_data
def detect(model: Model, y: Observations, *, inputs: Observations | None = None) -> Detection:
    """Sequential Bayesian detection between the two regimes of a hidden chain.

    The decision is the more probable regime so far: 0 where `log_odds` is at least zero.
    """
    if not isinstance(model, DiscreteModel) or model._axes.regimes != 2:
        raise ValueError("model must be a hidden chain with two regimes")
    logs = filter(model, y, inputs=inputs, keep=("log_regime_probs",)).log_regime_probs
    assert logs is not None
    log_odds = logs[..., 0] - logs[..., 1]
    return Detection(log_odds, (log_odds < 0).astype(jnp.int32))


@Compiled
def _decode(job: Job, criterion: str) -> Array:
    def task(method: Method, model: Model, series: Series) -> tuple[Array, Outcome]:
        if criterion == "map":
            regimes, ok = cast(Decoder, method)._decode(model, series)
        else:
            steps, outcome = smooth_series(method, model, series)
            if steps.regime_probs is None:
                raise ValueError(f"model: a {type(model).__name__} has no regimes to decode")
            regimes, ok = jnp.argmax(steps.regime_probs, axis=-1), outcome.ok
        return _where(jnp.arange(series.steps) < series.end, regimes.astype(jnp.int32)), Outcome(ok)

    regimes, outcome = job.run(task)
    return _where(outcome.ok, regimes)


def _most_probable_states(job: Job, criterion: str) -> PyTree:
    model, method = job.model, job.method
    if criterion == "mpm" and not isinstance(model, LinearModel):
        raise ValueError(
            "criterion='mpm' needs regimes or a linear model; tm.smooth gives the means"
        )
    if isinstance(model, Conditional) and not isinstance(method, Bootstrap):
        if not isinstance(method, Approximate):
            raise ValueError(
                f"method {type(method).__name__} cannot decode; use Extended or Bootstrap"
            )
        if not model._is_additive:
            raise ValueError(
                "model: the search for its most probable path needs additive noise; if its move has "
                "a density, give method=tm.Bootstrap()"
            )
    return execute(plan_of(job, "other", cuts=True), job, _modes, lambda out: out[1])[0]


@Compiled
def _modes(job: Job) -> tuple[PyTree, Array]:
    def task(method: Method, model: Model, series: Series) -> tuple[PyTree, Outcome]:
        if isinstance(method, Bootstrap):
            path, ok = best_particles(method, model, series)
        elif isinstance(model, Conditional):
            path, ok = most_probable_path(method, model, series)
        else:  # a Gaussian's mode is its mean
            steps, outcome = smooth_series(method, model, series)
            path, ok = present(steps.mean), outcome.ok
        return _where(jnp.arange(series.steps) < series.end, path), Outcome(ok)

    path, outcome = job.run(task)
    return _where(outcome.ok, path), outcome.ok


def _where(flags: Array, path: PyTree) -> PyTree:
    """NaN elsewhere, or in an array of integers -1."""

    def one(x: Array) -> Array:
        own = jnp.expand_dims(flags, range(flags.ndim, x.ndim))
        return jnp.where(own, x, jnp.nan if x.dtype.kind == "f" else -1)

    return jax.tree.map(one, path)
