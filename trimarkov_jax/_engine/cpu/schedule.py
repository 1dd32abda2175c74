"""Cut a batch into blocks that stay in the CPU's cache, and choose their layout by static size."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Var

from .. import graph
from ..program import Batch, Program, is_rejection_loop, scan_arity, spec_of
from . import evaluate, kernel, lane_rules, layers
from .block import Block
from .stages import hoist
from .values import Window

_LANES = 64
"""Series in a packed block. With under 32, LLVM unrolls the lane loop instead of vectorising it."""

_SMALL_ENTRIES = 16
"""Steps this small take twice the lanes, unless AVX-512 has the registers to hold 64 unrolled."""

_CACHE_ENTRIES = 2**13
_PRODUCT_ENTRIES = 2**15
"""With large matrix products, wider blocks let the library share each one between the cores."""

_LEAST_NETWORK_LANES, _NETWORK_LANES = 4, 1024
"""At the larger width, the library shares a layer of 64 units between the cores."""

_MOST_SUBSTEPS = 32
_MEMORY_ENTRIES = 2**26


def plan(batch: Batch) -> Block:
    """The layout and the width of the blocks."""
    program, mapped, size = batch.program, batch.mapped, batch.size
    equations = list(graph.walk(program.jaxpr))
    stored = sum(
        graph.entries(var) for eqn, inside in equations if not inside for var in eqn.outvars
    )
    most = max(1, min(size, _MEMORY_ENTRIES // max(stored, 1)))
    if most >= _LEAST_NETWORK_LANES and layers.has_network(batch):
        return Block(_even(size, min(most, _NETWORK_LANES)), True, layered=True)
    looped = [eqn for eqn, inside in equations if inside]
    top, _ = graph.inline(program, program.jaxpr.invars, {})
    lengths = [eqn.params["length"] for eqn in top if eqn.primitive.name == "scan"]
    loop_free = size >= _LANES // 2 and (not lengths or _is_short_draw(equations, max(lengths)))
    steps = [eqn for eqn, _ in equations] if loop_free else looped
    packed = lane_rules.all_fit(steps)
    each, common = _step_sizes(top, graph.dependents(program.jaxpr.invars, top, mapped))
    own, shared = max(each), max(common)
    order = max(map(_product_order, looped), default=0)
    entries = _PRODUCT_ENTRIES if order > 24 else _CACHE_ENTRIES
    width = _lanes(own, order) if packed else entries // max(own, 1)
    # Work common to all series is paid once a block, so the more of it, the wider the block.
    width = max(width, _LANES * min(shared // max(own, 1) // 4, 16))
    if packed and 0 < own <= _SMALL_ENTRIES and sum(common) >= sum(each):
        width = max(width, 2 * _LANES)
    width = max(1, min(width, most))
    even = _even(size, width)
    if packed:
        return Block(min(width, max(_LANES, -(-even // 16) * 16)), True, looping=loop_free)
    return Block(even, False)


def run_blocks(batch: Batch, *args: Array) -> list[Array]:
    """The outputs of each series, batch first."""
    block, program, mapped, size = plan(batch), batch.program, batch.mapped, batch.size

    def fill(number: Array, outputs: list[Array]) -> list[Array]:
        # The last block overlaps the one before it, so that no input is padded or copied.
        start = jnp.minimum(number * block.width, size - block.width).astype(jnp.int32)
        if block.width == 1:  # a lane axis of length one would only hinder vectorisation
            rows = [arg[start] if flag else arg for arg, flag in zip(args, mapped, strict=True)]
        else:
            rows = [Window(a, start) if flag else a for a, flag in zip(args, mapped, strict=True)]
        targets = [Window(out, start) for out in outputs]
        return list(map(block.store, evaluate.run(block, program, rows, targets), targets))

    def run(outputs: list[Array]) -> list[Array]:
        if block.width == size:
            return fill(jnp.int32(0), outputs)
        return lax.fori_loop(0, -(-size // block.width), fill, outputs)

    empty = [jnp.zeros((size, *x.shape), x.dtype) for x in map(spec_of, program.jaxpr.outvars)]
    return (kernel.one_kernel(run) if block.looping else run)(empty)


def _is_short_draw(equations: Sequence[tuple[JaxprEqn, bool]], length: int) -> bool:
    """Whether the loop is a particle's few substeps, beside which the rest of its work counts too."""
    eqns = [eqn for eqn, _ in equations]
    return (
        length <= _MOST_SUBSTEPS and any(map(is_rejection_loop, eqns)) and lane_rules.all_fit(eqns)
    )


def _even(size: int, width: int) -> int:
    """The least width that needs no more blocks than this one."""
    return -(-size // -(-size // width))


def _lanes(own: int, order: int) -> int:
    """With large products, a full block would read each factor from beyond the first cache."""
    if order >= 14 and own >= order**2:
        return 16 if order < 20 else 8
    return 2 * _LANES if 0 < own <= _SMALL_ENTRIES and not _has_avx512() else _LANES


def _product_order(eqn: JaxprEqn) -> int:
    """The least of the three sizes of a product of matrices, or 0 for anything else."""
    shape = spec_of(eqn.outvars[0]).shape if eqn.primitive.name == "dot_general" else ()
    return min(*shape[-2:], lane_rules.terms(eqn) or 0) if len(shape) > 1 else 0


@functools.cache
def _has_avx512() -> bool:
    found = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", ())
    return any(name == "X86_V4" or name.startswith("AVX512") for name in found)


def _step_sizes(eqns: Sequence[JaxprEqn], varying: set[Var]) -> tuple[list[int], list[int]]:
    """Of the arrays that a step computes for each series, and of those that the series share."""
    own, shared = [0], [0]
    for loop in (eqn for eqn in eqns if eqn.primitive.name == "scan"):
        body = Program.of(loop.params["jaxpr"])
        step, _ = graph.inline(body, body.jaxpr.invars, {})
        fixed, carried = scan_arity(loop)
        flags = graph.among(loop.invars, varying)
        flags[fixed : fixed + carried] = graph.among(loop.outvars[:carried], varying)
        found = graph.dependents(body.jaxpr.invars, step, flags)
        for eqn in hoist(step, set(body.jaxpr.invars[fixed:]))[1]:
            for var in eqn.outvars if eqn.primitive.name not in lane_rules.VIEWS else ():
                (own if var in found else shared).append(graph.entries(var))
    return own, shared
