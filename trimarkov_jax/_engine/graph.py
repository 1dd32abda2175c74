"""Questions about a traced program: what it contains and what depends on what."""

import math
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.core import Atom
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from .program import Program, scan_arity, spec_of
from .steady import is_steady

CALLS = {
    "jit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat2",
    "checkpoint",
    "eval_jaxpr",
}


Marks = dict[Atom, list[Atom]]
"""The calls of `steady`: each flag, with its values."""


def callee(eqn: JaxprEqn) -> Program | None:
    """The program that an equation merely calls, if that is all it does."""
    if eqn.primitive.name in CALLS:
        return Program.of(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"])
    return None


def inline(
    program: Program, inputs: Sequence[Atom], constants: dict[Var, Any], marks: Marks | None = None
) -> tuple[list[JaxprEqn], list[Atom]]:
    """The program's equations, with calls expanded and none repeated, and its outputs.

    `inputs` name its arguments. The values of its constants are added to `constants`, and its
    calls of `steady` to `marks`.
    """
    eqns, seen = [], {}

    def once(eqn: JaxprEqn) -> list[Var]:
        """The outputs of the first equation that computes the same."""
        operands = (
            (np.asarray(x.val).tobytes(), x.aval) if isinstance(x, Literal) else x
            for x in eqn.invars
        )
        try:
            first = seen.setdefault((eqn.primitive, *operands, *sorted(eqn.params.items())), eqn)
        except TypeError:  # a parameter that cannot be hashed
            first = eqn
        if first is not eqn:
            return first.outvars
        eqns.append(eqn)
        return eqn.outvars

    def expand(program: Program, inputs: Sequence[Atom]) -> list[Atom]:
        jaxpr = program.jaxpr
        own = {var: Var(var.aval) for var in jaxpr.constvars}
        constants.update(zip(own.values(), program.consts, strict=True))
        names = own | dict(zip(jaxpr.invars, inputs, strict=True))

        def renamed(atoms: Sequence[Atom]) -> list[Atom]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            if (called := callee(eqn)) is not None:
                outputs = expand(called, renamed(eqn.invars))
                if marks is not None and is_steady(eqn) and outputs:
                    marks.setdefault(renamed(eqn.invars)[0], []).extend(outputs)
            else:
                fresh = [Var(var.aval) for var in eqn.outvars]
                outputs = once(eqn.replace(invars=renamed(eqn.invars), outvars=fresh))
            names.update(zip(eqn.outvars, outputs, strict=True))
        return renamed(jaxpr.outvars)

    return eqns, expand(program, inputs)


def needed(
    eqns: Sequence[JaxprEqn], outputs: Sequence[Atom], given: Container[Var] = ()
) -> list[JaxprEqn]:
    """The equations that lead to `outputs` from the inputs and from what is `given`."""
    wanted, kept = set(variables(outputs).values()), []
    for eqn in reversed(eqns):
        if any(var in wanted and var not in given for var in eqn.outvars):
            wanted.update(variables(eqn.invars).values())
            kept.append(eqn)
    return kept[::-1]


def branches(eqn: JaxprEqn) -> list[Program]:
    """The branches of a `cond`; or of a choice by platform, just the CPU's, which is plain arithmetic."""
    programs = [Program.of(branch) for branch in eqn.params["branches"]]
    platforms = eqn.params.get("branches_platforms")
    if platforms is None:
        return programs
    pairs = zip(programs, platforms, strict=True)
    return [next(program for program, names in pairs if names is None or "cpu" in names)]


def dependents(inputs: Sequence[Var], eqns: Sequence[JaxprEqn], marked: Sequence[bool]) -> set[Var]:
    """The variables that depend on the marked inputs."""
    found = {var for var, flag in zip(inputs, marked, strict=True) if flag}
    for eqn in eqns:
        flags = among(eqn.invars, found)
        if any(flags):
            reached = zip(eqn.outvars, spread(eqn, flags), strict=True)
            found.update(var for var, flag in reached if flag)
    return found


def variables(atoms: Iterable[Atom]) -> dict[int, Var]:
    """The atoms that are not literals, by their position."""
    return {i: atom for i, atom in enumerate(atoms) if not isinstance(atom, Literal)}


def among(atoms: Sequence[Atom], found: set[Var]) -> list[bool]:
    return [not isinstance(atom, Literal) and atom in found for atom in atoms]


def spread(eqn: JaxprEqn, marked: Sequence[bool]) -> list[bool]:
    """Which outputs of an equation depend on its marked inputs."""

    def through(jaxpr: Jaxpr, flags: Sequence[bool]) -> list[bool]:
        return among(jaxpr.outvars, dependents(jaxpr.invars, jaxpr.eqns, flags))

    if (program := callee(eqn)) is not None:
        return through(program.jaxpr, marked)
    if eqn.primitive.name == "cond" and not marked[0]:
        each = [through(branch.jaxpr, marked[1:]) for branch in branches(eqn)]
        return [any(flags) for flags in zip(*each, strict=True)]
    if eqn.primitive.name == "scan":
        fixed, carried = scan_arity(eqn)
        flags, state = list(marked), slice(fixed, fixed + carried)
        while True:
            out = through(Program.of(eqn.params["jaxpr"]).jaxpr, flags)
            grown = [old or new for old, new in zip(flags[state], out, strict=False)]
            if grown == flags[state]:
                return grown + out[carried:]
            flags[state] = grown
    return [any(marked)] * len(eqn.outvars)


def walk(jaxpr: Jaxpr, looped: bool = False) -> Iterator[tuple[JaxprEqn, bool]]:
    """Every equation at any depth, and whether it runs inside a loop."""
    for eqn in jaxpr.eqns:
        yield eqn, looped
        name = eqn.primitive.name
        inner = [b.jaxpr for b in branches(eqn)] if name == "cond" else jaxprs_in_params(eqn.params)
        for sub in inner:
            yield from walk(sub, looped or name in ("scan", "while"))


def entries(var: Atom) -> int:
    return math.prod(spec_of(var).shape)
