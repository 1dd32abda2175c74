"""Share the equations of one series between kernels and XLA.

A kernel takes the loops, and the small operations around them. XLA takes the operations on whole
series, which it runs in parallel over time, and those with no scalar form.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from jax.core import Atom
from jax.extend.core import JaxprEqn, Var

from .. import graph
from ..program import Program, scan_arity, spec_of
from .indexing import READERS
from .scalarise import has_form

_MAX_AXIS = 16
"""Outside a loop, a longer axis is taken for time."""


class Part(NamedTuple):
    """Equations that run together. `trims` are the slices that alone read a result of its loops."""

    eqns: list[JaxprEqn]
    inputs: list[Var]
    outputs: list[Var]
    is_kernel: bool
    trims: dict[Var, JaxprEqn]


def has_loop(eqn: JaxprEqn) -> bool:
    inner = Program.held_in(tuple(eqn.params.values()))
    names = {eqn.primitive.name, *(x.primitive.name for own in inner for x in own.equations())}
    return not names.isdisjoint({"scan", "while"})


def partition(eqns: Sequence[JaxprEqn], outputs: Sequence[Atom]) -> list[Part]:
    """In the order in which they run, with as few kernels as their dependencies allow."""
    readers: dict[Var, list[int]] = collections.defaultdict(list)
    for i, eqn in enumerate(eqns):
        for var in graph.variables(eqn.invars).values():
            readers[var].append(i)
    returned = set(graph.variables(outputs).values())
    trims = {
        var: eqns[readers[var][0]]
        for eqn in eqns
        if eqn.primitive.name == "scan"
        for var in eqn.outvars[scan_arity(eqn)[1] :]
        if var not in returned and len(readers[var]) == 1 and _cuts_time(eqns[readers[var][0]])
    }
    levels, parts = _levels(eqns, readers, trims), []
    for level in sorted(set(levels)):
        own = [eqn for eqn, at in zip(eqns, levels, strict=True) if at == level]
        made = dict.fromkeys(var for eqn in own for var in eqn.outvars)
        used = dict.fromkeys(x for eqn in own for x in graph.variables(eqn.invars).values())
        kept = [x for x in made if x in returned or any(levels[i] > level for i in readers[x])]
        own_trims = {var: eqn for var, eqn in trims.items() if var in made}
        parts.append(Part(own, [x for x in used if x not in made], kept, level % 2 == 1, own_trims))
    return parts


def _levels(
    eqns: Sequence[JaxprEqn], readers: dict[Var, list[int]], trims: dict[Var, JaxprEqn]
) -> list[int]:
    """Odd for a kernel and even for XLA. No equation reads from a higher level than its own."""
    levels, level_of, movable = [], {}, []
    for i, eqn in enumerate(eqns):
        inputs = graph.variables(eqn.invars).values()
        level = max((level_of.get(var, 0) for var in inputs), default=0)
        if any(var in trims for var in inputs):
            pass
        elif not _suits_kernel(eqn):
            level += level % 2
        elif has_loop(eqn):
            level += 1 - level % 2
        elif level % 2 == 0:
            movable.append(i)
        levels.append(level)
        level_of.update(dict.fromkeys(eqn.outvars, level))
    # What only prepares a loop joins its kernel.
    for i in reversed(movable):
        later = (levels[j] for var in eqns[i].outvars for j in readers[var])
        levels[i] = min(later, default=levels[i])
    return levels


def _suits_kernel(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "scan":
        return has_form(eqn, in_memory=True)
    shapes = (spec_of(x).shape for x in (*eqn.invars[name in READERS :], *eqn.outvars))
    return all(size <= _MAX_AXIS for shape in shapes for size in shape) and has_form(eqn)


def _cuts_time(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "slice" or any(step != 1 for step in eqn.params["strides"] or ()):
        return False
    return spec_of(eqn.invars[0]).shape[1:] == spec_of(eqn.outvars[0]).shape[1:]
