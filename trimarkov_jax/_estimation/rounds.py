"""A large batch of fits on a CPU. Each round gathers those that still run into pieces, for every core."""

from collections.abc import Callable

import numpy as np

from .._contracts.work import work_of_a_step
from .._engine import is_eager, is_on_cpu
from .._runtime.batching import GROUP, Batched, batch_shape
from .._runtime.pieces import Results, Rows, on_every_core
from .._verbs.padding import is_movable
from .fitter import Problem, Status
from .race import HEAT, Carry, without_stragglers

MOVES_A_ROUND = 16

MIN_REGROUPED = 4 * GROUP
"""From so many fits, a program gathers those that still run into groups by itself."""

_WORK_OF_A_PASS = 2**19
"""The least for a piece, in the units of `work.py`, so that a round takes far longer than its call."""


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
    """It holds its own copy of the carry, and each round changes that in place."""

    def __init__(
        self,
        advance: Callable[[Problem, Carry, np.int32], Carry],
        problem: Problem,
        carry: Carry,
        size: int,
    ) -> None:
        self._advance, self._size, self._batch = advance, size, carry[0].status.shape[:1]
        self._problem: Rows[Problem] = Rows(problem, self._batch)
        self._results = Results(carry, self._batch[0])
        self._results.put(slice(None), carry)

    @property
    def carry(self) -> Carry:
        return self._results.tree()

    def advanced(self, moves: int) -> Carry:
        for made in range(0, moves, MOVES_A_ROUND):
            self._round(np.int32(min(moves - made, MOVES_A_ROUND)))
        return self.carry

    def after_a_heat(self) -> Carry:
        """The starts that cannot win have stopped."""
        now = self.carry[0]
        before = now._replace(objective=np.array(now.objective), steps=np.array(now.steps))
        np.asarray(now.status)[:] = without_stragglers(before, self.advanced(HEAT)[0]).status
        return self.carry

    def _round(self, moves: np.int32) -> None:
        carry, size = self.carry, self._size
        running = np.flatnonzero((np.asarray(carry[0].status) == Status.RUNNING).any(axis=-1))
        rows: Rows[Carry] = Rows(Batched(carry, 1), self._batch)

        def one(own: np.ndarray) -> None:
            index = own[np.arange(size).clip(0, len(own) - 1)]
            piece = rows[index]
            np.asarray(piece[0].status)[len(own) :] = Status.CONVERGED  # these only fill it
            moved = self._advance(self._problem[index], piece, moves)
            self._results.put(own, moved, slice(len(own)))

        list(on_every_core(one, [running[i : i + size] for i in range(0, len(running), size)]))
