"""A fit by `IF2` from its starts to its end, where plain particle filters judge each start."""

import itertools
import math
from typing import NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray
from tqdm import tqdm

from .._engine import is_eager, is_on_cpu
from .._io.progress import progress_bar
from .._numerics.weights import normalise
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._runtime.compiled import RunOnce
from .._runtime.pieces import on_every_core
from .constraints import decode_open
from .fitter import Problem, Progress, Status, each_fit
from .iterated import IF2, Swarm
from .rounds import Rounds
from .search import End, Search, advance
from .space import Params

Carry: TypeAlias = tuple[Progress, Swarm]

_AGREEMENT = 0.5
"""Two starts have found the same maximum within this, plus twice the error of their gap."""


class Traces(NamedTuple):
    """The way that each start of `IF2` took: its mean parameters and the noisy objective of each pass.

    The axes of the fits come first, then one of starts and one of `iterations + 1` entries.
    """

    params: Params
    loglik: Float[Array, "*batch starts M"]


class Iterated(NamedTuple):
    """What `IF2` adds to the end of a fit. `theta` are the winner's coordinates."""

    loglik_stderr: Float[Array, "*batch"]
    traces: Traces
    theta: Float[Array, "*batch d"]


class Passes:
    """Runs the starts of a fit, all by one compiled program. On a CPU each takes a core."""

    def __init__(self, search: Search, problem: Problem, key: PRNGKeyArray) -> None:
        self.search, self.problem, self.fitter = search, problem, cast(IF2, search.fitter)
        self.first: Carry = search.begin(problem, key)
        self._is_eager = checks.is_concrete((problem, self.first)) and is_eager()
        self._number = 0

    def at(self, theta: Float[AnyArray, "*batch starts d"], held: int | None = None) -> Carry:
        """A new start from these coordinates, with random numbers of its own."""
        (progress, swarm), xp = self.first, checks.array_module((theta, self.first))
        self._number += 1
        moves = np.arange(theta.shape[-1]) != held
        return progress, swarm._replace(
            theta=xp.broadcast_to(xp.asarray(theta)[..., None, :], swarm.theta.shape),
            moves=xp.broadcast_to(moves, swarm.moves.shape),
            seed=xp.asarray(swarm.seed) + np.uint32(self._number),
        )

    def to_the_end(self, carry: Carry, bar: tqdm | None = None) -> Carry:
        if not self._is_eager:
            return self._advanced(carry, 2**30)
        rounds = Rounds(lambda _, own, n: self._each([own], int(n))[0], self.problem, carry, None)
        return rounds.to_the_end(bar, first=2)

    def objectives(
        self, theta: Float[AnyArray, "*batch starts d"]
    ) -> Float[AnyArray, "*batch starts replicates series"]:
        """Of each series, by independent particle filters: a first move is one."""
        starts = [self.at(theta) for _ in range(self.fitter.replicates)]
        if self._is_eager:
            return np.stack([swarm.logliks for _, swarm in self._each(starts, 1)], axis=-2)
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *starts)
        return jnp.moveaxis(jax.lax.map(lambda x: self._advanced(x, 1)[1].logliks, stacked), 0, -2)

    def _advanced(self, carry: Carry, moves: int) -> Carry:
        return advance(self.fitter, self.problem, carry, np.int32(moves), self.search.per_series)

    def _each(self, carries: list[Carry], moves: int) -> list[Carry]:
        """On a CPU a start always runs by itself, so the number of cores does not change its bits."""
        if not is_on_cpu() or self.problem.mesh is not None:
            return [self._advanced(carry, moves) for carry in carries]
        axis, count = carries[0][0].steps.ndim - 1, self.search.starts

        def one(task: tuple[Carry, int]) -> Carry:
            own = jax.tree.map(lambda x: np.take(np.asarray(x), [task[1]], axis), task[0])
            return self._advanced(own, moves)

        ends = list(on_every_core(one, list(itertools.product(carries, range(count)))))
        return [
            jax.tree.map(lambda *x: np.concatenate(x, axis), *ends[first : first + count])
            for first in range(0, len(ends), count)
        ]


def iterate(
    search: Search, problem: Problem, key: PRNGKeyArray, progress: bool | None
) -> tuple[End, Iterated]:
    passes = Passes(search, problem, key)
    with progress_bar(progress, "fit", "iterations") as bar:
        carry = passes.to_the_end(passes.first, bar)
    rough = passes.objectives(carry[1].trace[..., -1, :])
    winner, theta, traces = _chosen(problem, carry, rough, search.per_series)
    # The winner was chosen partly for its luck, so it is measured afresh.
    fresh = passes.objectives(theta)
    height, error = pooled(fresh.reshape(*fresh.shape[:-3], -1, fresh.shape[-1]))
    end = search.finish(problem, winner._replace(objective=height[..., None]))
    return end, Iterated(error, traces, theta[..., 0, :])


@RunOnce
def pooled(logliks: Float[AnyArray, "*batch replicates series"]) -> tuple[Array, Array]:
    """The log of the mean likelihood, summed over the series, and its standard error."""
    count = logliks.shape[-2]
    weights, totals = normalise(jnp.asarray(logliks), axis=-2)
    variances = count * weights.var(axis=-2, ddof=1)
    return (totals - math.log(count)).sum(axis=-1), jnp.sqrt(variances.sum(axis=-1))


@RunOnce
def _chosen(
    problem: Problem, carry: Carry, objectives: AnyArray, per_series: bool
) -> tuple[Progress, Array, Traces]:
    """The best start, its coordinates in the place of every start's, and the traces."""

    def one(problem: Problem, carry: Carry, objectives: Array) -> tuple[Progress, Array, Traces]:
        def values(theta: Array) -> Params:
            return eqx.filter(decode_open(problem.space.constraints(), theta), eqx.is_inexact_array)

        (starts, swarms), (heights, errors) = carry, pooled(objectives)
        best = jnp.argmax(heights)
        agree = heights[best] - heights <= _AGREEMENT + 2 * jnp.hypot(errors, errors[best])
        status = jnp.where(agree.sum() > 1, Status.CONVERGED, Status.UNCONFIRMED)
        status = jnp.where(jnp.isfinite(heights[best]), status, Status.NO_PARTICLE)
        winner = jax.tree.map(lambda x: x[best][None], starts)
        status = jnp.where(winner.status == Status.UNBOUNDED, winner.status, status)
        theta = jnp.broadcast_to(swarms.trace[best, -1], swarms.trace[:, -1].shape)
        traces = Traces(jax.vmap(jax.vmap(values))(swarms.trace), starts.history)
        return winner._replace(status=status.astype(jnp.int32)), theta, traces

    return each_fit(one, per_series, problem, carry, objectives)
