"""A fit by `IF2` from its starts to its end, where plain particle filters judge each start."""

import math
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import present
from .._io.progress import progress_bar
from .._numerics.weights import normalise
from .._pytrees import checks
from .._runtime.batching import batch_shape, series_keys
from .._runtime.compiled import Compiled, RunOnce
from .fitter import Problem, Progress, Status, each_fit
from .iterated import IF2, Swarm
from .open_scales import decode_open
from .race import Carry
from .search import End, Search
from .space import Params

_AGREEMENT = 0.5
"""Two starts have found the same maximum within this, plus twice the error of their gap."""


class Traces(NamedTuple):
    """The way that each start of `IF2` took: its mean parameters and the noisy log-likelihood of each pass.

    The axes of the fits come first, then one of starts and one of `iterations + 1` entries.
    """

    params: Params
    loglik: Float[Array, "*batch starts M"]


class Iterated(NamedTuple):
    """What `IF2` adds to the end of a fit. `theta` are the winner's coordinates."""

    loglik_stderr: Float[Array, "*batch"]
    traces: Traces
    theta: Float[Array, "*batch d"]


def iterate(
    search: Search, problem: Problem, key: PRNGKeyArray, progress: bool | None
) -> tuple[End, Iterated]:
    carry = search.begin(problem, key)
    with progress_bar(progress if checks.is_concrete(carry) else False, "fit", "iterations") as bar:
        carry = search.to_the_end(problem, carry, bar)
    rough = likelihoods(search, problem, carry[1].trace[..., -1, :], key, 1)
    winner, theta, traces = _chosen(problem, carry, rough, search.per_series)
    # The winner was chosen partly for its luck, so it is measured afresh.
    fresh = likelihoods(search, problem, theta, key, 2)
    winner, error = _measured(problem, winner, fresh, search.per_series)
    return search.finish(problem, winner), Iterated(error, traces, theta[..., 0, :])


def likelihoods(
    search: Search,
    problem: Problem,
    theta: Float[Array, "*batch starts d"],
    key: PRNGKeyArray,
    turn: int,
) -> Float[Array, "*batch starts replicates series"]:
    """Independent log-likelihoods of each series. Each `turn` has its own random numbers."""
    replicates = cast(IF2, search.fitter).replicates
    return _likelihoods(problem, theta, key, jnp.uint32(turn), replicates, search.per_series)


@Compiled
def _likelihoods(
    problem: Problem,
    theta: Array,
    key: PRNGKeyArray,
    turn: Array,
    replicates: int,
    per_series: bool,
) -> Array:
    def of_fit(problem: Problem, theta: Array, key: PRNGKeyArray) -> Array:
        def one(theta: Array, key: PRNGKeyArray) -> Array:
            params = decode_open(problem.space.constraints(), theta)
            ok, loglik, _ = problem.job(
                params, key if problem.inference.random else None
            ).likelihood()
            return jnp.where(ok, present(loglik), -jnp.inf).ravel()

        keys = jax.random.split(key, (len(theta), replicates))
        return jax.vmap(jax.vmap(one, (None, 0)))(theta, keys)

    batch = batch_shape(problem=problem) if per_series else ()
    keys = series_keys(jax.random.fold_in(key, ~turn), batch)
    return each_fit(of_fit, per_series, problem, theta, keys)


def pooled(logliks: Float[Array, "*batch replicates series"]) -> tuple[Array, Array]:
    """The log of the mean likelihood, summed over the series, and its standard error."""
    count = logliks.shape[-2]
    weights, totals = normalise(logliks, axis=-2)
    variances = count * weights.var(axis=-2, ddof=1)
    return (totals - math.log(count)).sum(axis=-1), jnp.sqrt(variances.sum(axis=-1))


@RunOnce
def _chosen(
    problem: Problem, carry: Carry, logliks: Array, per_series: bool
) -> tuple[Progress, Array, Traces]:
    """The best start, its coordinates in the place of every start's, and the traces."""

    def one(problem: Problem, carry: tuple[Progress, Swarm], logliks: Array) -> tuple:
        (starts, swarms), (heights, errors) = carry, pooled(logliks)
        values = jax.vmap(jax.vmap(lambda x: _arrays(problem, x)))(swarms.trace)
        heights += jax.vmap(lambda x: _prior(problem, x))(starts.params)
        best = jnp.argmax(heights)
        agree = heights[best] - heights <= _AGREEMENT + 2 * jnp.hypot(errors, errors[best])
        status = jnp.where(agree.sum() > 1, Status.CONVERGED, Status.UNCONFIRMED)
        status = jnp.where(jnp.isfinite(heights[best]), status, Status.NO_PARTICLE)
        winner = jax.tree.map(lambda x: x[best][None], starts)
        status = jnp.where(winner.status == Status.UNBOUNDED, winner.status, status)
        theta = jnp.broadcast_to(swarms.trace[best, -1], swarms.trace[:, -1].shape)
        return (
            winner._replace(status=status.astype(jnp.int32)),
            theta,
            Traces(values, starts.history),
        )

    return each_fit(one, per_series, problem, carry, logliks)


@RunOnce
def _measured(
    problem: Problem, winner: Progress, logliks: Array, per_series: bool
) -> tuple[Progress, Array]:
    def one(problem: Problem, winner: Progress, logliks: Array) -> tuple[Progress, Array]:
        height, error = pooled(logliks.reshape(-1, logliks.shape[-1]))
        prior = jax.vmap(lambda x: _prior(problem, x))(winner.params)
        return winner._replace(objective=height + prior), error

    return each_fit(one, per_series, problem, winner, logliks)


def _arrays(problem: Problem, theta: Array) -> Params:
    return eqx.filter(decode_open(problem.space.constraints(), theta), eqx.is_inexact_array)


def _prior(problem: Problem, arrays: Params) -> Array:
    prior = problem.prior(eqx.combine(arrays, problem.space.start()))
    return jnp.asarray(prior, problem.series.y.dtype)
