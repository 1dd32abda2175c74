"""The loop around the steps of a scan: it reads its sequences and writes its results in place."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Var

from ..program import spec_of
from .block import Block
from .kernel import fence
from .values import Lanes, Steps, Value, Window, wrap

Places = Mapping[Var, Window | None]
"""The variables that a program returns, each with the place for it if there is one."""

Step = Callable[[Sequence[Value]], list[Value]]
"""From the carry and one entry of each sequence."""

_State = tuple[Array, list[Array], dict[int, Array]]
"""The time, the carry, and the arrays that are filled in place."""


class Run(NamedTuple):
    """Steps that share some work. `moved` gives the flags that end them before a step.

    `step` leaves some entries of the carry alone, and `renewed` has their values after the run.
    """

    step: Step
    moved: Step
    renewed: Mapping[int, Value]


class Output(NamedTuple):
    """How a scan keeps one of its outputs.

    Steps that only the caller reads are kept series first, and in the caller's array, `target`, if
    it has one.
    """

    laned: bool
    series_first: bool
    target: Window | None

    @staticmethod
    def of(block: Block, var: Var, laned: bool, stacked: bool, places: Places) -> "Output":
        returned = var in places and not block.looping
        series_first = laned and stacked and (not block.packed or returned)
        return Output(
            laned, series_first, places.get(var) if block.packed and series_first else None
        )

    def rows(self, block: Block, value: Value) -> Array:
        """What one step gives."""
        array = block.array(value, self.laned)
        return jnp.moveaxis(array, block.axis, 0) if self.series_first else array

    def stacked(self, block: Block, var: Var) -> jax.ShapeDtypeStruct:
        """The shape of all the steps, where there is no target."""
        spec = spec_of(var)
        (length, *own), lanes = spec.shape, [block.width] * self.laned
        shape = (length, *(lanes + own if self.series_first else own + lanes))
        return jax.ShapeDtypeStruct(shape, spec.dtype)

    def blank(self, block: Block, var: Var) -> Array:
        """The array for all the steps."""
        if self.target is not None:
            return self.target.source
        return jnp.zeros_like(self.stacked(block, var))

    def with_step(self, block: Block, array: Array, time: Array, rows: Array) -> Array:
        def write(array: Array, time: Array, rows: Array) -> Array:
            if self.target is not None:
                return Window(array, self.target.start).with_step(time, rows)
            return lax.dynamic_update_index_in_dim(
                array, rows, time, 0, allow_negative_indices=False
            )

        return (fence(write) if block.fences(array) else write)(array, time, rows)

    def held(self, array: Array) -> Value:
        """What the whole loop gives."""
        if self.target is not None:
            return Window(array, self.target.start, self.target)
        return Steps(array) if self.series_first else Lanes(array) if self.laned else array


class Loop(NamedTuple):
    """A scan on a block. Its methods give the last carry, then the stacked steps."""

    block: Block
    eqn: JaxprEqn
    sequences: Sequence[Value]
    outputs: Sequence[Output]

    def allocated(self, carried: int) -> dict[int, Array]:
        """The arrays of steps that must be made before the loop's kernel."""
        stacked = list(enumerate(zip(self.outputs, self.eqn.outvars, strict=True)))[carried:]
        return {
            i: output.blank(self.block, var)
            for i, (output, var) in stacked
            if output.target is None and self.block.fences(output.stacked(self.block, var))
        }

    def throughout(
        self, step: Step, carry: list[Array], allocated: dict[int, Array]
    ) -> list[Array]:
        length, reverse = self.eqn.params["length"], self.eqn.params["reverse"]
        filled = {i: x.target.source for i, x in enumerate(self.outputs) if x.target is not None}
        (_, carry, filled), stacked = lax.scan(
            lambda state, _: self._advance(step, state),
            (self._first_time(), carry, filled | allocated),
            length=length,
            reverse=reverse,
        )
        return [filled[i] if x is None else x for i, x in enumerate([*carry, *stacked])]

    def in_runs(
        self,
        run_from: Callable[[list[Value]], Run],
        carry: list[Array],
        allocated: dict[int, Array],
    ) -> list[Array]:
        """An inner loop for each run, which `run_from` makes from the inputs of its first step.

        A branch within one loop would copy the carry at each step, which costs more than the step.
        """

        # XLA spends long on bounding the turns of a loop whose test reads one variable.
        end = lax.optimization_barrier(
            jnp.int32(-1 if self.eqn.params["reverse"] else self.eqn.params["length"])
        )

        def remains(state: _State) -> Array:
            return state[0] != end

        def whole_run(state: _State) -> _State:
            step, moved, renewed = run_from(self._inputs(state))

            def turn(loop: tuple[Array, _State]) -> tuple[Array, _State]:
                state = self._advance(step, loop[1])[0]
                flags = moved(self._inputs(state))  # a read past the end is clamped
                return ~jnp.stack([self.block.array(x, False).any() for x in flags]).any(), state

            _, (time, carry, filled) = lax.while_loop(
                lambda loop: loop[0] & remains(loop[1]), turn, (jnp.array(True), state)
            )
            for i, value in renewed.items():
                carry[i] = self.outputs[i].rows(self.block, value)
            return time, carry, filled

        stacked = range(len(carry), len(self.outputs))
        filled = allocated | {
            i: self.outputs[i].blank(self.block, self.eqn.outvars[i])
            for i in stacked
            if i not in allocated
        }
        _, carry, filled = lax.while_loop(remains, whole_run, (self._first_time(), carry, filled))
        return [*carry, *(filled[i] for i in stacked)]

    def _first_time(self) -> Array:
        return jnp.int32(self.eqn.params["length"] - 1 if self.eqn.params["reverse"] else 0)

    def _inputs(self, state: _State) -> list[Value]:
        time, carry, _ = state
        laned = [output.laned for output in self.outputs[: len(carry)]]
        return [*wrap(carry, laned), *(self.block.at(x, time) for x in self.sequences)]

    def _advance(self, step: Step, state: _State) -> tuple[_State, list[Array | None]]:
        """Also gives the rows that have no array to fill."""
        time, carry, filled = state
        pairs = zip(self.outputs, step(self._inputs(state)), strict=True)
        rows = [output.rows(self.block, value) for output, value in pairs]
        filled = {
            i: self.outputs[i].with_step(self.block, x, time, rows[i]) for i, x in filled.items()
        }
        others = [None if i in filled else x for i, x in enumerate(rows)][len(carry) :]
        following = time + (-1 if self.eqn.params["reverse"] else 1)
        return (following, rows[: len(carry)], filled), others
