"""Run a program traced for one series on a block of series.

This is `jax.vmap` with four differences. The series can lie along the last axis. A loop reads its
input and writes its result in place, one step at a time. Work that a loop repeats unchanged is done
once before it. A `cond` on a per-series flag runs its true branch only at the steps where some
series needs it.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.core import Atom
from jax.extend.core import JaxprEqn, Literal, Var

from ..program import Program, spec_of
from . import graph, lane_rules
from .block import Block
from .kernel import fence, one_kernel
from .stages import Stage, hoist, stages
from .values import Lanes, Steps, Value, Window, is_laned, laned_flags, wrap

Known = dict[Var, Value]
_LoopState = tuple[Array, list[Array], dict[int, Array]]
"""The time, the carry, and the arrays that are filled in place."""

Places = Mapping[Var, Window | None]
"""The variables that a program returns, each with the place for it if there is one."""


def run(
    block: Block, program: Program, args: Sequence[Value], targets: Sequence[Window] = ()
) -> list[Value]:
    """`targets` are where the outputs will go, so that a loop can write them there."""
    known = dict(zip(program.jaxpr.invars, args, strict=True))
    eqns, outputs = graph.inline(program, program.jaxpr.invars, known)
    places = {var: targets[i] if targets else None for i, var in graph.variables(outputs).items()}
    return _read(_evaluate(block, eqns, known, places), outputs)


def _read(known: Known, atoms: Sequence[Atom]) -> list[Value]:
    return [
        jnp.asarray(atom.val, spec_of(atom).dtype) if isinstance(atom, Literal) else known[atom]
        for atom in atoms
    ]


def _evaluate(block: Block, eqns: Sequence[JaxprEqn], known: Known, places: Places) -> Known:
    known = dict(known)
    for part in stages(eqns, places) if block.packed and block.looping else eqns:
        if isinstance(part, Stage):
            known[part.output] = _stage(block, part, known)
        else:
            known.update(zip(part.outvars, _equation(block, part, known, places), strict=True))
    return known


def _equation(block: Block, eqn: JaxprEqn, known: Known, places: Places) -> list[Value]:
    values = _read(known, eqn.invars)
    if eqn.primitive.name == "scan":
        return _scan(block, eqn, values, places)
    if eqn.primitive.name == "cond":
        return _cond(block, eqn, values)
    return block.apply(eqn, values)


def _stage(block: Block, stage: Stage, known: Known) -> Value:
    values = _read(known, stage.inputs)
    laned = laned_flags(values)

    def compute(*arrays: Array) -> Array:
        local = dict(zip(stage.inputs, wrap(arrays, laned), strict=True))
        for eqn in stage.eqns:
            local.update(zip(eqn.outvars, _equation(block, eqn, local, {}), strict=True))
        return block.array(local[stage.output], any(laned))

    return wrap([fence(compute)(*block.arrays(values, laned))], [any(laned)])[0]


def _cond(block: Block, eqn: JaxprEqn, values: Sequence[Value]) -> list[Value]:
    index, *operands = values
    programs, laned = graph.branches(eqn), graph.spread(eqn, laned_flags(values))
    if len(programs) == 1:
        return run(block, programs[0], operands)

    def branch(program: Program) -> Callable[[], list[Array]]:
        return lambda: block.arrays(run(block, program, operands), laned)

    def overwrite(usual: list[Array], chosen: Array, program: Program) -> list[Array]:
        def mixed() -> list[Array]:
            pairs = zip(branch(program)(), usual, strict=True)
            return [block.select(chosen, new, old) for new, old in pairs]

        return lax.cond(chosen.any(), mixed, lambda: usual)

    numbers = block.array(index, False)
    if not is_laned(index):
        return wrap(lax.switch(numbers, [branch(program) for program in programs]), laned)
    out = branch(programs[0])()
    for number, program in enumerate(programs[1:], start=1):
        out = overwrite(out, numbers == number, program)
    return wrap(out, laned)


class _Body(NamedTuple):
    """One step of a scan. `known` holds its constants, and what was computed before the loop."""

    eqns: list[JaxprEqn]
    inputs: list[Var]
    outputs: list[Atom]
    known: Known

    @staticmethod
    def of(block: Block, program: Program, constants: Sequence[Value]) -> "_Body":
        inputs, known = program.jaxpr.invars, {}
        eqns, outputs = graph.inline(program, inputs, known)
        laned = laned_flags(constants)
        known.update(zip(inputs, wrap(block.arrays(constants, laned), laned), strict=False))
        changing = inputs[len(constants) :]
        before, within = hoist(eqns, set(changing))
        return _Body(within, changing, outputs, _evaluate(block, before, known, {}))

    def step(self, block: Block, values: Sequence[Value]) -> list[Value]:
        known = self.known | dict(zip(self.inputs, values, strict=True))
        returned = dict.fromkeys(graph.variables(self.outputs).values())
        inner = dataclasses.replace(block, looping=True)
        return _read(_evaluate(inner, self.eqns, known, returned), self.outputs)


class _Output(NamedTuple):
    """How a scan keeps one of its outputs.

    Steps that only the caller reads are kept series first, and in the caller's array, `target`, if
    it has one.
    """

    laned: bool
    series_first: bool
    target: Window | None

    @staticmethod
    def of(block: Block, var: Var, laned: bool, stacked: bool, places: Places) -> "_Output":
        returned = var in places and not block.looping
        series_first = laned and stacked and (not block.packed or returned)
        return _Output(
            laned, series_first, places.get(var) if block.packed and series_first else None
        )

    def rows(self, block: Block, value: Value) -> Array:
        """What one step gives."""
        array = block.array(value, self.laned)
        return jnp.moveaxis(array, block.axis, 0) if self.series_first else array

    def held(self, array: Array) -> Value:
        """What the whole loop gives."""
        if self.target is not None:
            return Window(array, self.target.start, self.target)
        return Steps(array) if self.series_first else Lanes(array) if self.laned else array


def _scan(block: Block, eqn: JaxprEqn, values: Sequence[Value], places: Places) -> list[Value]:
    program = Program.of(eqn.params["jaxpr"])
    inner = (eqn for eqn, _ in graph.walk(program.jaxpr))
    if block.looping and not block.packed and lane_rules.all_fit(inner):
        return _as_kernel(block, eqn, values)
    fixed, carried = graph.scan_arity(eqn)
    laned = graph.spread(eqn, laned_flags(values))
    outputs = [
        _Output.of(block, var, laned[i], i >= carried, places) for i, var in enumerate(eqn.outvars)
    ]
    body = _Body.of(block, program, values[:fixed])

    def loop(carry: list[Array]) -> list[Array]:
        return _loop(block, eqn, body, carry, values[fixed + carried :], outputs)

    first = block.arrays(values[fixed : fixed + carried], laned[:carried])
    results = (one_kernel(loop) if block.packed and not block.looping else loop)(first)
    return [output.held(array) for output, array in zip(outputs, results, strict=True)]


def _loop(
    block: Block,
    eqn: JaxprEqn,
    body: _Body,
    carry: list[Array],
    sequences: Sequence[Value],
    outputs: Sequence[_Output],
) -> list[Array]:
    """The last carry, then the stacked steps. Those with a target are carried, and filled in place."""
    length, reverse, carried = eqn.params["length"], eqn.params["reverse"], len(carry)
    laned = [output.laned for output in outputs[:carried]]
    targets = {i: output.target for i, output in enumerate(outputs) if output.target is not None}

    def step(state: _LoopState, _: None) -> tuple[_LoopState, list[Array | None]]:
        time, carry, filled = state
        now = [*wrap(carry, laned), *(block.at(sequence, time) for sequence in sequences)]
        pairs = zip(outputs, body.step(block, now), strict=True)
        rows = [output.rows(block, value) for output, value in pairs]
        filled = {
            i: Window(x, targets[i].start).with_step(time, rows[i]) for i, x in filled.items()
        }
        stacked = [None if i in targets else x for i, x in enumerate(rows)][carried:]
        return (time + (-1 if reverse else 1), rows[:carried], filled), stacked

    time = jnp.int32(length - 1 if reverse else 0)
    start = (time, carry, {i: target.source for i, target in targets.items()})
    (_, carry, filled), stacked = lax.scan(step, start, length=length, reverse=reverse)
    return [filled[i] if x is None else x for i, x in enumerate([*carry, *stacked])]


def _as_kernel(block: Block, eqn: JaxprEqn, values: Sequence[Value]) -> list[Value]:
    """A small loop inside a large one is still one kernel."""
    laned = laned_flags(values)
    arrays = [
        jnp.moveaxis(x, 0, -1) if flag else x
        for x, flag in zip(block.arrays(values, laned), laned, strict=True)
    ]
    out = _scan(Block(block.width, True), eqn, wrap(arrays, laned), {})
    return [Lanes(jnp.moveaxis(x.array, -1, 0)) if isinstance(x, Lanes) else x for x in out]
