"""Run a program traced for one series on a block of series.

This is `jax.vmap` with five differences. The series can lie along the last axis. A loop reads its
input and writes its result in place, one step at a time. Work that a loop repeats unchanged is done
once before it. A `cond` on a per-series flag runs its true branch only at the steps where some
series needs it. Work on `steady` values is done once for each run of steps that share them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.core import Atom
from jax.extend.core import JaxprEqn, Literal, Var

from .. import graph
from ..program import Program, scan_arity, spec_of
from . import lane_rules
from .block import Block
from .kernel import fence, one_kernel
from .loops import Loop, Output, Places, Run
from .stages import Stage, chosen_by, hoist, stages
from .values import Lanes, Value, Window, is_laned, laned_flags, wrap

Known = dict[Var, Value]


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
        elif part.primitive.name == "while":
            ends = _while(
                block, part, _read(known, part.invars), _wanted(block, part, eqns, known, places)
            )
            known.update(zip(part.outvars, ends, strict=True))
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

    block: Block
    eqns: list[JaxprEqn]
    inputs: list[Var]
    outputs: list[Atom]
    known: Known

    @staticmethod
    def of(
        block: Block, program: Program, constants: Sequence[Value]
    ) -> tuple["_Body", graph.Marks]:
        inputs, known, marks = program.jaxpr.invars, {}, {}
        eqns, outputs = graph.inline(program, inputs, known, marks)
        laned = laned_flags(constants)
        known.update(zip(inputs, wrap(block.arrays(constants, laned), laned), strict=False))
        changing = inputs[len(constants) :]
        before, within = hoist(eqns, set(changing))
        inner = dataclasses.replace(block, looping=True)
        return _Body(inner, within, changing, outputs, _evaluate(block, before, known, {})), marks

    def __call__(self, values: Sequence[Value]) -> list[Value]:
        known = self.known | dict(zip(self.inputs, values, strict=True))
        return _read(_evaluate(self.block, self.eqns, known, self._used_by(())), self.outputs)

    def run_from(self, marks: graph.Marks, carried: int, values: Sequence[Value]) -> Run:
        """The steps for which the marked values stay those of the step with these inputs."""
        marked = list(graph.variables([x for own in marks.values() for x in own]).values())
        found = self._towards(marked, {})(values)
        held = self._towards(self.outputs, dict(zip(marked, found, strict=True)))._hoisted()
        renewed = {
            i: held.known[var]
            for i, var in graph.variables(self.outputs[:carried]).items()
            if var in held.known and var not in self.known
        }
        outputs = [self.inputs[i] if i in renewed else x for i, x in enumerate(self.outputs)]
        moved = self._towards(list(marks), {self.inputs[i]: x for i, x in renewed.items()})
        return Run(held._replace(outputs=outputs), moved._hoisted(), renewed)

    def _towards(self, outputs: Sequence[Atom], given: Known) -> "_Body":
        """The part that gives `outputs`, with some variables fixed."""
        inputs = [Var(var.aval) if var in given else var for var in self.inputs]
        eqns = graph.needed(self.eqns, outputs, given)
        return _Body(self.block, eqns, inputs, list(outputs), self.known | given)

    def _hoisted(self) -> "_Body":
        before, within = hoist(self.eqns, set(self.inputs))
        known = _evaluate(self.block, before, self.known, self._used_by(within))
        return self._replace(eqns=within, known=known)

    def _used_by(self, later: Sequence[JaxprEqn]) -> Places:
        atoms = [*self.outputs, *(atom for eqn in later for atom in eqn.invars)]
        return dict.fromkeys(graph.variables(atoms).values())


def _scan(block: Block, eqn: JaxprEqn, values: Sequence[Value], places: Places) -> list[Value]:
    program = Program.of(eqn.params["jaxpr"])
    inner = (eqn for eqn, _ in graph.walk(program.jaxpr))
    if block.looping and not block.packed and lane_rules.all_fit(inner):
        return _as_kernel(block, eqn, values)
    fixed, carried = scan_arity(eqn)
    laned = graph.spread(eqn, laned_flags(values))
    outputs = [
        Output.of(block, var, laned[i], i >= carried, places) for i, var in enumerate(eqn.outvars)
    ]
    loop = Loop(block, eqn, values[fixed + carried :], outputs)
    body, marks = _Body.of(block, program, values[:fixed])
    if marks:
        whole = functools.partial(loop.in_runs, functools.partial(body.run_from, marks, carried))
    else:
        whole = functools.partial(loop.throughout, body)
    first = block.arrays(values[fixed : fixed + carried], laned[:carried])
    steps = one_kernel(whole) if block.packed and not (block.looping or block.layered) else whole
    results = steps(first, loop.allocated(carried))
    return [output.held(array) for output, array in zip(outputs, results, strict=True)]


def _wanted(
    block: Block, loop: JaxprEqn, eqns: Sequence[JaxprEqn], known: Known, places: Places
) -> Array | bool:
    """The series that use the results of a loop. With no `places`, any value may be used later."""
    choice = chosen_by(loop, eqns, places) if places else None
    if choice is None or isinstance(choice[0], Literal) or choice[0] not in known:
        return True
    return block.array(known[choice[0]], True) == bool(choice[1])


def _while(
    block: Block, eqn: JaxprEqn, values: Sequence[Value], wanted: Array | bool
) -> list[Value]:
    """The block turns until its last wanted series is done. Those that are done keep their values."""
    tested, fixed = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    test, _ = _Body.of(block, Program.of(eqn.params["cond_jaxpr"]), values[:tested])
    body, _ = _Body.of(block, Program.of(eqn.params["body_jaxpr"]), values[tested:][:fixed])
    laned = graph.spread(eqn, laned_flags(values))

    def running(state: list[Array]) -> Array:
        flags = block.array(test(wrap(state, laned))[0], any(laned))
        return flags & wanted if any(laned) else flags

    def turn(loop: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        state = block.arrays(body(wrap(loop[1], laned)), laned)
        if any(laned):
            state = [block.select(loop[0], *pair) for pair in zip(state, loop[1], strict=True)]
        return running(state), state

    first = block.arrays(values[tested + fixed :], laned)
    return wrap(lax.while_loop(lambda loop: loop[0].any(), turn, (running(first), first))[1], laned)


def _as_kernel(block: Block, eqn: JaxprEqn, values: Sequence[Value]) -> list[Value]:
    """A small loop inside a large one is still one kernel."""
    laned = laned_flags(values)
    arrays = [
        jnp.moveaxis(x, 0, -1) if flag else x
        for x, flag in zip(block.arrays(values, laned), laned, strict=True)
    ]
    out = _scan(Block(block.width, True), eqn, wrap(arrays, laned), {})
    return [Lanes(jnp.moveaxis(x.array, -1, 0)) if isinstance(x, Lanes) else x for x in out]
