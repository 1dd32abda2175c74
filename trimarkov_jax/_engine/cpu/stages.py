"""Order the work of a loop body: what runs once before the loop, and what is stored in between."""

import collections
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from jax.core import Atom
from jax.extend.core import JaxprEqn, Var

from .. import graph
from ..program import spec_of
from .lane_rules import VIEWS, terms

_SUMS = ("add", "add_any", "sub")
_MOST_FUSED_TERMS = {"reduce_max": 0, "reduce_or": 4, "reduce_and": 8, "reduce_sum": 8}
"""A longer reduction is stored, or XLA would compute it again for each entry that reads it."""


class Stage(NamedTuple):
    """A product with the views that feed it and the sum that it feeds; only `output` is stored."""

    eqns: list[JaxprEqn]
    inputs: list[Var]
    output: Var


def hoist(eqns: Sequence[JaxprEqn], changing: set[Var]) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The equations to run before the loop, and those to run at each step. Views are in both."""
    before, within = [], []
    for eqn in eqns:
        if any(graph.among(eqn.invars, changing)):
            changing.update(eqn.outvars)
            within.append(eqn)
        else:
            before.append(eqn)
            if eqn.primitive.name in VIEWS:
                within.append(eqn)
    return before, within


def stages(eqns: Sequence[JaxprEqn], outputs: Iterable[Var]) -> list[JaxprEqn | Stage]:
    """The equations, with each matrix product and each costly reduction made a stage.

    Left alone, XLA fuses a chain of products into one expression and computes the early ones again
    for every entry of the last.
    """
    source = {var: eqn for eqn in eqns for var in eqn.outvars}
    readers = collections.defaultdict(list)
    for eqn in eqns:
        for var in graph.variables(eqn.invars).values():
            readers[var].append(eqn)
    wanted = set(outputs)

    def deferred(var: Var) -> bool:
        """Whether `var` is a product that only one sum reads."""
        is_product = var in source and _is_product(source[var])
        if not is_product or var in wanted or len(readers[var]) != 1:
            return False
        (reader,) = readers[var]
        return (
            reader.primitive.name in _SUMS
            and spec_of(reader.outvars[0]).shape == spec_of(var).shape
        )

    def gather(eqn: JaxprEqn, members: list[JaxprEqn], inputs: dict[Var, None]) -> None:
        for var in graph.variables(eqn.invars).values():
            if deferred(var) or (var in source and source[var].primitive.name in VIEWS):
                gather(source[var], members, inputs)
            else:
                inputs[var] = None
        members.append(eqn)

    parts: list[JaxprEqn | Stage] = []
    for eqn in eqns:
        if eqn.outvars and deferred(eqn.outvars[0]):
            continue
        if _is_costly(eqn) or any(map(deferred, graph.variables(eqn.invars).values())):
            members, inputs = [], {}
            gather(eqn, members, inputs)
            parts.append(Stage(members, list(inputs), eqn.outvars[0]))
        else:
            parts.append(eqn)
    return parts


def chosen_by(
    loop: JaxprEqn, eqns: Sequence[JaxprEqn], outputs: Container[Var]
) -> tuple[Atom, int] | None:
    """The flag and the case of a selection, if a loop's results reach nothing else.

    JAX's samplers run two algorithms for every draw, and keep the result of one.
    """
    reached, found = set(loop.outvars), []
    for eqn in eqns:
        if not any(flags := graph.among(eqn.invars, reached)):
            continue
        is_choice = eqn.primitive.name == "select_n" and spec_of(eqn.invars[0]).dtype == bool
        if is_choice and sum(flags) == 1 and not flags[0] and not spec_of(eqn.invars[0]).shape:
            found.append((eqn.invars[0], flags.index(True) - 1))
        elif eqn.primitive.name in ("scan", "cond"):
            return None  # a loop in it might never end on a result that was cut short
        else:
            reached.update(eqn.outvars)
    return found[0] if len(found) == 1 and not any(x in outputs for x in reached) else None


def _is_product(eqn: JaxprEqn) -> bool:
    """That of two scalars is not worth the function that a stage must compile."""
    return eqn.primitive.name == "dot_general" and (
        terms(eqn) != 1 or graph.entries(eqn.outvars[0]) > 2
    )


def _is_costly(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    return _is_product(eqn) or (
        name in _MOST_FUSED_TERMS and (terms(eqn) or 0) > _MOST_FUSED_TERMS[name]
    )
