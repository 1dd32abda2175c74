"""Decisions about the hidden path."""

from typing import Literal, NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from .._contracts.estimates import Outcome
from .._contracts.method import Decoder, Method, smooth_series
from .._contracts.model import Model
from .._contracts.series import Series
from .._discrete.hidden import DiscreteModel
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._runtime.compiled import Compiled
from .._runtime.devices import Devices
from .._tables.arrays import Observations
from .attempts import with_structure
from .entry import takes_data
from .inference import filter
from .job import Job
from .modes import has_mode, modes
from .padding import at_a_compiled_size
from .safeguards import safeguarded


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
    if has_mode(model):
        return modes(Job.of("smooth", model, y, method, inputs, key, mesh), criterion)
    job = Job.of(verb, model, y, method, inputs, key, mesh)

    def succeeded(regimes: Array) -> AnyArray:
        return checks.array_module(regimes).asarray(regimes)[..., 0] >= 0

    def padded(job: Job) -> Array:
        kind = (_decode, criterion)
        return at_a_compiled_size(
            lambda x: _decode(with_structure(x), criterion), job, kind, succeeded
        )

    return safeguarded(padded, job, succeeded)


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
        within = jnp.arange(series.steps) < series.end
        return jnp.where(within, regimes, -1).astype(jnp.int32), Outcome(ok)

    regimes, outcome = job.run(task)
    return jnp.where(outcome.ok[..., None], regimes, -1)
