"""A fit from its start to its end: a few compiled programs, and the loop around them on the host."""

import functools
import math
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._contracts.model import Model
from .._io.progress import Pace, progress_bar
from .._linear.kalman import Kalman
from .._linear.lean import Lean
from .._pytrees import checks
from .._pytrees.parameters import changed
from .._runtime.batching import GROUP, Batched, batch_shape, series_keys, while_running
from .._runtime.compiled import OptimiserJit, RunOnce
from .._runtime.devices import everywhere, spans_processes
from .._verbs.padding import Padding
from .._verbs.safeguards import merged
from .constraints import coordinate_count
from .em import ClosedForm
from .fitter import Count, Fitter, Problem, Progress, Status, each_fit
from .floor import binds
from .space import Fields, Params
from .uncertainty import edges_of, relative_coordinates

Carry = tuple[Progress, PyTree]
"""The progress of each start, and the state of the fitter there."""

Tree = TypeVar("Tree")

_MOVES_A_TURN = 4


class End(NamedTuple):
    """The best start of each fit. `model` is None where the parameters are its fields.

    `edges` and `relative` are as `uncertainty.py` has them.
    """

    model: Model | None
    params: Params
    loglik: Float[Array, "*batch"]
    history: Float[Array, "*batch steps"]
    steps: Int[Array, "*batch"]
    values: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    met_nan: Bool[Array, "*batch"]
    at_floor: Bool[Array, "*batch"]
    edges: Params
    relative: tuple[bool, ...]


class Search(NamedTuple):
    """How a fit is run. With the same one, a later call meets the programs that are compiled."""

    fitter: Fitter
    starts: int
    per_series: bool
    padding: Padding | None

    def run(
        self, problem: Problem, key: PRNGKeyArray, progress: bool | None
    ) -> tuple[Problem, End]:
        """Also gives the problem as it was solved, by the lean pass if that was enough."""
        first = problem if isinstance(self.fitter, ClosedForm) else lean(problem)
        start = self.begin(first, key)
        if checks.is_traced(problem) or not checks.is_concrete(start):
            carry = _advance(self.fitter, problem, start, jnp.int32(2**30), self.per_series)
            return problem, _finish(problem, carry[0], self.per_series)
        with progress_bar(progress, "fit", "iterations") as bar:
            carry = self.to_the_end(first, start, bar)
            in_doubt = np.asarray(carry[0].met_nan) & (
                np.asarray(carry[0].status) != Status.CONVERGED
            )
            if first is not problem and in_doubt.any():
                carry = self.to_the_end(problem, merged(in_doubt, start, carry), bar)
            else:
                problem = first
        return problem, self.cut(_finish(self._padded(problem), carry[0], self.per_series))

    def begin(self, problem: Problem, key: PRNGKeyArray) -> Carry:
        return _begin(self.fitter, self._padded(problem), key, self.starts, self.per_series)

    def to_the_end(self, problem: Problem, carry: Carry, bar: tqdm | None = None) -> Carry:
        """Short calls leave room for the bar, and for the user to interrupt."""
        problem, pace = self._padded(problem), Pace(50, fixed=spans_processes(problem.mesh))
        while (np.asarray(carry[0].status) == Status.RUNNING).any():
            with pace as moves:
                carry = _advance(self.fitter, problem, carry, np.int32(moves), self.per_series)
                steps = int(np.max(np.asarray(carry[0].steps)))
            if bar is not None:
                bar.update(max(steps - bar.n, 0))
        return carry

    def cut(self, tree: Tree) -> Tree:
        """Less the fits that padding added."""
        return (
            self.padding.cut(tree, by_step=False) if self.padding and self.padding.series else tree
        )

    def _padded(self, problem: Problem) -> Problem:
        if self.padding is None:
            return problem
        series = self.padding.of_series(problem.series, problem.series.y.dtype)
        others = self.padding.of_parameters(changed(problem, series=None), problem.series.steps)
        return changed(others, series=series)


def lean(problem: Problem) -> Problem:
    """The problem for a first attempt by gradient; the same object if there is no leaner one."""
    if problem.scorer is not None and type(problem.inference) is not type(problem.scorer):
        return changed(problem, inference=problem.scorer)
    if problem.structure is None or type(problem.inference) is not Kalman:
        return problem
    return changed(problem, inference=Lean()) if problem.structure.independent_sensors else problem


@RunOnce
def _begin(
    fitter: Fitter, problem: Problem, key: PRNGKeyArray, starts: int, per_series: bool
) -> Carry:
    def one(problem: Problem, key: PRNGKeyArray) -> Carry:
        fitter._check(problem)
        size, dtype = coordinate_count(problem.space.constraints()), problem.series.y.dtype
        theta = jnp.zeros((starts, size), dtype)
        if starts > 1:
            for_starts, key = jax.random.split(key)
            theta = theta.at[1:].set(0.7 * jax.random.normal(for_starts, (starts - 1, size), dtype))
        return jax.vmap(functools.partial(fitter.begin, problem), (0, None))(theta, key)

    return each_fit(
        one,
        per_series,
        problem,
        series_keys(key, batch_shape(problem=problem) if per_series else ()),
    )


@OptimiserJit
def _advance(
    fitter: Fitter, problem: Problem, carry: Carry, moves: Count, per_series: bool
) -> Carry:
    def one(problem: Problem, carry: Carry, moves: Count = moves) -> Carry:
        if len(carry[0].steps) > 1:
            return jax.vmap(lambda c: fitter.advance(problem, c, moves))(carry)
        return jax.tree.map(
            lambda x: x[None], fitter.advance(problem, jax.tree.map(lambda x: x[0], carry), moves)
        )

    if not per_series or math.prod(batch := batch_shape(problem=problem)) <= 4 * GROUP:
        return each_fit(one, per_series, problem, carry)
    carry = while_running(
        functools.partial(one, moves=_MOVES_A_TURN),
        lambda carry: (carry[0].status == Status.RUNNING).any(axis=-1),
        changed(problem, mesh=None),
        Batched(carry, len(batch)),
        turns=moves // _MOVES_A_TURN + 1,
        mesh=problem.mesh,
    )
    return everywhere(carry, problem.mesh)


@RunOnce
def _finish(problem: Problem, progress: Progress, per_series: bool) -> End:
    def one(problem: Problem, starts: Progress) -> End:
        # A start that has found a maximum beats one that is running off to an unbounded likelihood.
        at_floor = jax.vmap(lambda own: binds(own.params, problem.floor))(starts)
        sound = starts.status == Status.CONVERGED
        sound &= ~at_floor | ~(sound & ~at_floor).any()
        best = jnp.argmax(jnp.where(sound | ~sound.any(), starts.objective, -jnp.inf))
        end, space = jax.tree.map(lambda x: x[best], starts), problem.space
        params, steps = eqx.combine(end.params, space.start()), jnp.maximum(end.steps, 0)
        return End(
            None if isinstance(space, Fields) else space.model(params),
            params,
            end.objective - problem.prior(params),
            end.history[jnp.minimum(jnp.arange(len(end.history)), steps)],
            steps,
            problem.count(),
            end.status,
            end.status == Status.CONVERGED,
            end.met_nan,
            at_floor[best],
            edges_of(space.constraints(), params),
            relative_coordinates(space.constraints()),
        )

    return each_fit(one, per_series, problem, progress)
