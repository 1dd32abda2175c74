"""Steps that hold a neural network: small matrices for each series, beside large ones that all share.

With the series last, a layer is one large product for the whole block, which the library computes
several times faster than a written-out sum. The filter's own small products stay written out.
"""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Var

from .. import graph
from ..program import Batch, Program, scan_arity, spec_of
from . import lane_rules

_LEAST_WEIGHTS = 128
"""In a step that has a network, a shared matrix of this size goes to the library."""

_NETWORK_WEIGHTS = 1024
_ACTIVATIONS = frozenset({"erf", "erfc", "expm1", "log1p", "logistic", "max", "sin", "tanh"})


def is_layer(eqn: JaxprEqn, laned: Sequence[bool], least: int = _LEAST_WEIGHTS) -> bool:
    """Whether it multiplies a value of each series by a large matrix that they share."""
    if eqn.primitive.name != "dot_general" or sum(laned) != 1:
        return False
    is_plain = not eqn.params["dimension_numbers"][1][0]
    same_type = len({spec_of(x).dtype for x in (*eqn.invars, *eqn.outvars)}) == 1
    return is_plain and same_type and graph.entries(eqn.invars[laned[0]]) >= least


def product(eqn: JaxprEqn, args: Sequence[Array], laned: Sequence[bool]) -> Array:
    summed, own = eqn.params["dimension_numbers"][0], int(laned[1])
    numbers = ((summed[1 - own], summed[own]), ((), ()))
    out = lax.dot_general(args[1 - own], args[own], numbers, eqn.params["precision"])
    if own:
        return out
    free = args[1].ndim - len(summed[1])
    return jnp.transpose(out, (*range(free, out.ndim - 1), *range(free), out.ndim - 1))


def has_network(batch: Batch) -> bool:
    """Whether its loops have a large layer with an activation, and no other large product."""
    if not any(graph.entries(x) >= _NETWORK_WEIGHTS for x in batch.jaxpr.invars):
        return False
    varying = {x for x, flag in zip(batch.jaxpr.invars, batch.mapped, strict=True) if flag}
    steps = list(_steps(batch.program, varying, False))
    large = (eqn for eqn, laned in steps if is_layer(eqn, laned, _NETWORK_WEIGHTS))
    units = {size for eqn in large for size in spec_of(eqn.outvars[0]).shape if size >= 16}
    if not any(
        eqn.primitive.name in _ACTIVATIONS and units & set(spec_of(eqn.outvars[0]).shape)
        for eqn, laned in steps
        if any(laned)
    ):
        return False
    rest = (eqn for eqn, laned in steps if any(laned) and not is_layer(eqn, laned))
    products = [eqn for eqn in rest if eqn.primitive.name == "dot_general"]
    return not products or lane_rules.all_fit(products)


def _steps(
    program: Program, varying: set[Var], looped: bool
) -> Iterator[tuple[JaxprEqn, list[bool]]]:
    """The equations within loops, each with the operands that differ between series."""
    inputs = program.jaxpr.invars
    eqns, _ = graph.inline(program, inputs, {})
    found = graph.dependents(inputs, eqns, graph.among(inputs, varying))
    for eqn in eqns:
        flags, name = graph.among(eqn.invars, found), eqn.primitive.name
        if name == "scan":
            fixed, carried = scan_arity(eqn)
            flags[fixed : fixed + carried] = graph.among(eqn.outvars[:carried], found)
            inner = [Program.of(eqn.params["jaxpr"])]
        elif name == "cond":
            inner, flags = graph.branches(eqn), flags[1:]
        else:
            yield from [(eqn, flags)] * looped
            continue
        for own in inner:
            marked = {x for x, flag in zip(own.jaxpr.invars, flags, strict=True) if flag}
            yield from _steps(own, marked, looped or name == "scan")
