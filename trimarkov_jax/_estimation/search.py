"""A fit from its start to its end: a few compiled programs, and the loop around them on the host."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray
from tqdm import tqdm

from .._contracts.estimates import present
from .._contracts.model import Model
from .._io.progress import progress_bar
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import changed
from .._runtime.batching import Batched, batch_shape, series_keys, while_running
from .._runtime.compiled import OptimiserJit, RunOnce
from .._runtime.devices import everywhere
from .._verbs.execute import merged
from .._verbs.padding import Padding
from .constraints import coordinate_count
from .em import ClosedForm
from .fitter import Count, Fitter, Problem, Progress, Status, each_fit
from .floor import binds
from .lbfgs import LBFGS
from .race import HEAT, TIE, Carry, most_promising, needs_guards
from .rounds import MIN_REGROUPED, Rounds, piece_of
from .space import Fields, Params
from .uncertainty import edges_of, relative_coordinates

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
    at_random: bool = False
    """Whether random starts join those from the data."""

    def run(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        progress: bool | None,
        rivals: Params = None,
        centre: Params = None,
    ) -> tuple[Problem, End]:
        """Also gives the problem as it was solved, by its shortcut if that was enough.

        For `LBFGS`, `rivals` are further starts, along an axis after those of the fits. A `centre`
        has that axis too, and takes the place of the problem's own start.
        """
        first = problem if isinstance(self.fitter, ClosedForm) else problem.by_shortcut()
        start = self.begin(first, key)
        if checks.is_traced(problem) or not checks.is_concrete(start):
            carry = advance(self.fitter, problem, start, jnp.int32(2**30), self.per_series)
            return problem, self.finish(problem, carry[0])
        start = start if centre is None else self._placed(start, centre)
        with progress_bar(progress, "fit", "iterations") as bar:
            carry = self.to_the_end(first, self._raced(first, start, rivals), bar)
            if first is not problem and (failed := needs_guards(carry[0])).any():
                again = self._placed(start, carry[1].centre) if rivals is not None else start
                carry = self.to_the_end(problem, merged(failed, again, carry), bar)
            else:
                problem = first
        end = self.finish(self._padded(problem), carry[0])
        is_padded = self.padding and self.padding.series
        return problem, present(self.padding).cut(end, by_step=False) if is_padded else end

    def finish(self, problem: Problem, starts: Progress) -> End:
        return _finish(problem, starts, self.per_series)

    def _raced(self, problem: Problem, start: Carry, rivals: Params) -> Carry:
        """Each batch of starts makes a few moves. The first start and the most promising others go on."""
        if rivals is None:
            return start
        axis, problem = start[0].steps.ndim - 1, self._padded(problem)
        count = jax.tree.leaves(rivals)[0].shape[axis]

        def heats() -> Iterator[Carry]:
            for first in range(0, count, self.starts):
                index = np.arange(first, first + self.starts) % count
                take = functools.partial(np.take, indices=index, axis=axis)
                yield self._placed(start, jax.tree.map(take, rivals))
            yield from [start] * self.at_random

        ends = (self._rounds(problem, carry).advanced(HEAT) for carry in heats())
        return functools.reduce(most_promising, ends)

    def _rounds(self, problem: Problem, carry: Carry) -> Rounds:
        def moved(problem: Problem, carry: Carry, moves: np.int32) -> Carry:
            return advance(self.fitter, problem, carry, moves, self.per_series)

        return Rounds(moved, problem, carry, piece_of(problem) if self.per_series else None)

    def _placed(self, start: Carry, centres: Params) -> Carry:
        progress, state = start
        theta = np.zeros_like(np.asarray(state.line.origin.position)[..., :-1])
        return progress, state.placed(jax.tree.map(self.for_each_fit, centres), theta)

    def for_each_fit(self, x: AnyArray) -> np.ndarray:
        """An array that starts with the axes of the fits, with those that padding adds."""
        return np.asarray(self.padding.repeated(x) if self.padding and self.per_series else x)

    def begin(self, problem: Problem, key: PRNGKeyArray) -> Carry:
        return _begin(self.fitter, self._padded(problem), key, self.starts, self.per_series)

    def to_the_end(self, problem: Problem, carry: Carry, bar: tqdm | None = None) -> Carry:
        is_race = self.starts > 1 and isinstance(self.fitter, LBFGS)
        return self._rounds(self._padded(problem), carry).to_the_end(bar, is_race)

    def _padded(self, problem: Problem) -> Problem:
        if self.padding is None:
            return problem
        series = self.padding.of_series(problem.series, problem.series.y.dtype)
        others = self.padding.of_parameters(changed(problem, series=None), problem.series.steps)
        return changed(others, series=series)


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

    keys = series_keys(key, batch_shape(problem=problem) if per_series else ())
    return each_fit(one, per_series, problem, keys)


@OptimiserJit
def advance(
    fitter: Fitter, problem: Problem, carry: Carry, moves: Count, per_series: bool
) -> Carry:
    def one(problem: Problem, carry: Carry, moves: Count = moves) -> Carry:
        if len(carry[0].steps) > 1:
            return jax.vmap(lambda c: fitter.advance(problem, c, moves))(carry)
        return jax.tree.map(
            lambda x: x[None], fitter.advance(problem, jax.tree.map(lambda x: x[0], carry), moves)
        )

    if not per_series or math.prod(batch := batch_shape(problem=problem)) < MIN_REGROUPED:
        return each_fit(one, per_series, problem, carry)
    carry = while_running(
        functools.partial(one, moves=_MOVES_A_TURN),
        lambda carry: (carry[0].status == Status.RUNNING).any(axis=-1),
        changed(problem, mesh=None),
        Batched(carry, len(batch)),
        turns=-(-moves // _MOVES_A_TURN),
        mesh=problem.mesh,
    )
    return everywhere(carry, problem.mesh)


@RunOnce
def _finish(problem: Problem, progress: Progress, per_series: bool) -> End:
    def one(problem: Problem, starts: Progress) -> End:
        # A start that has found a maximum beats one that is running off to an unbounded likelihood.
        at_floor = jax.vmap(lambda own: binds(own.params, problem.floor))(starts)
        eligible = starts.status == Status.CONVERGED
        # That holds unless the maximum is a poor one, lower than where the other began.
        began = jnp.where(starts.status == Status.UNBOUNDED, starts.history[:, 0], -jnp.inf)
        eligible &= ~(starts.objective < began.max())
        eligible &= ~at_floor | ~(eligible & ~at_floor).any()
        is_cut_short = (starts.status == Status.OUT_OF_STEPS) & (starts.objective > began.max())
        eligible |= is_cut_short & ~eligible.any()
        heights = jnp.where(eligible | ~eligible.any(), starts.objective, -jnp.inf)
        best = jnp.argmax(heights >= heights.max() - TIE)
        end, space = jax.tree.map(lambda x: x[best], starts), problem.space
        params, steps = eqx.combine(end.params, space.start()), jnp.maximum(end.steps, 0)
        status = jnp.where(_is_too_short(problem), Status.TOO_SHORT, end.status).astype(jnp.int32)
        return End(
            None if isinstance(space, Fields) else space.model(params),
            params,
            end.objective - problem.prior(params),
            end.history[jnp.minimum(jnp.arange(len(end.history)), steps)],
            steps,
            problem.count(),
            status,
            status == Status.CONVERGED,
            end.met_nan,
            at_floor[best],
            edges_of(space.constraints(), params),
            relative_coordinates(space.constraints()),
        )

    return each_fit(one, per_series, problem, progress)


def _is_too_short(problem: Problem) -> Array | bool:
    """A prior makes up for any lack of data."""
    if problem.log_prior is not None or problem.pseudo:
        return False
    return problem.spare_values() < coordinate_count(problem.space.constraints())
