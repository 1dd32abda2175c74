"""The host's loop over a fit. On a CPU, each round shares the fits that still run between the cores."""

from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from .._contracts.plan import work_of_a_step
from .._engine import is_eager, is_on_cpu
from .._io.progress import Pace
from .._runtime.batching import GROUP, Batched, batch_shape
from .._runtime.devices import spans_processes
from .._runtime.pieces import Results, Rows, on_every_core
from .._verbs.padding import is_movable
from .fitter import Problem, Status
from .race import HEAT, Carry, without_stragglers

Advance = Callable[[Problem, Carry, np.int32], Carry]

_MOVES_A_ROUND = 16

MIN_REGROUPED = 4 * GROUP
"""From so many fits, a program gathers those that still run into groups by itself."""

_WORK_OF_A_PASS = 2**19
"""The least for a piece, in the units of `_contracts/plan.py`. A round must far outlast its call."""


def piece_of(problem: Problem) -> int | None:
    """The number of fits in a piece; or None if the batch is best run whole."""
    batch, series = batch_shape(problem=problem), problem.series
    if len(batch) != 1 or batch[0] < 2 * GROUP or problem.mesh is not None:
        return None
    if not (is_eager() and is_on_cpu() and is_movable(problem)):
        return None
    step = work_of_a_step(problem.space.model(problem.space.start()), series.y.shape[-1])
    least = 2 ** (_WORK_OF_A_PASS // (series.steps * step * problem.inference._effort)).bit_length()
    sizes = (max(least, MIN_REGROUPED), GROUP)
    return next((size for size in sizes if least <= size <= batch[0] // 2), None)


class Rounds:
    """It holds the carry. With a `size` that is its own copy, which each round changes in place."""

    def __init__(self, advance: Advance, problem: Problem, carry: Carry, size: int | None) -> None:
        self._advance, self._problem, self.carry, self._size = advance, problem, carry, size
        if size is not None:
            self._results = Results(carry, len(carry[0].status))
            self._results.put(slice(None), carry)
            self.carry = self._results.tree()

    def advanced(self, moves: int) -> Carry:
        if self._size is None:
            self.carry = self._advance(self._problem, self.carry, np.int32(moves))
            return self.carry
        for made in range(0, moves, _MOVES_A_ROUND):
            self._round(np.int32(min(moves - made, _MOVES_A_ROUND)), self._size)
        return self.carry

    def to_the_end(self, bar: tqdm | None, is_race: bool = False, first: int = 50) -> Carry:
        """Short calls leave room for the bar, and for Ctrl-C. In a race, starts that cannot win stop."""
        pace = Pace(first, fixed=spans_processes(self._problem.mesh))
        while (np.asarray((now := self.carry[0]).status) == Status.RUNNING).any():
            before = now._replace(objective=np.array(now.objective), steps=np.array(now.steps))
            with pace as moves:
                moves = HEAT if is_race else _MOVES_A_ROUND if self._size else moves
                steps = int(np.max(np.asarray(self.advanced(moves)[0].steps)))
            if is_race and self._size:
                self.carry[0].status[:] = without_stragglers(before, self.carry[0]).status  # pyright: ignore[reportIndexIssue]
            elif is_race:
                self.carry = without_stragglers(before, self.carry[0]), self.carry[1]
            if bar is not None:
                bar.update(max(steps - bar.n, 0))
        return self.carry

    def _round(self, moves: np.int32, size: int) -> None:
        status = np.asarray(self.carry[0].status)
        running = np.flatnonzero((status == Status.RUNNING).any(axis=-1))
        problems, rows = (
            Rows(x, status.shape[:1]) for x in (self._problem, Batched(self.carry, 1))
        )

        def one(own: np.ndarray) -> None:
            index = own[np.arange(size).clip(0, len(own) - 1)]
            piece = rows[index]
            np.asarray(piece[0].status)[len(own) :] = Status.CONVERGED  # these only fill it
            self._results.put(own, self._advance(problems[index], piece, moves), slice(len(own)))

        list(on_every_core(one, [running[i : i + size] for i in range(0, len(running), size)]))
        self.carry = self._results.tree()
