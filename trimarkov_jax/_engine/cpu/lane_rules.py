"""How each primitive acts on arrays whose last axis runs over the series of a block.

With the series last, the innermost loop of every operation is the same for any matrix size, and
the compiler turns it into vector instructions. Products and reductions are written out term by
term, so that none becomes a library call.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .. import graph
from ..program import is_rejection_loop, spec_of
from .kernel import fence

_MAX_ENTRIES = 600
"""The largest array of a step for which written-out products beat the library's."""

_MAX_SHIFTED_ENTRIES = 4500
"""The same, for a step that joins shifted rows where another would multiply large matrices."""

MAX_TERMS = 64
"""The longest sum that is written out."""

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not one_minus_square
    or pow reduce_precision rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub
    tan tanh xor""".split()  # noqa: SIM905
)
VIEWS = frozenset({"broadcast_in_dim", "iota", "reshape", "slice", "squeeze", "transpose"})
"""Primitives that cost nothing once they are fused into their consumer."""

_SAME_PARAMS = frozenset({"argmax", "argmin", "concatenate", "rev", "split", "stack", "unstack"})
REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "pmax": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_INDEXING = frozenset(
    {"dynamic_slice", "empty", "empty2", "gather", "pad", "platform_index", "tile"}
)
IN_KERNEL = ELEMENTWISE | VIEWS | _SAME_PARAMS | _INDEXING
"""What a kernel can hold, beside short products and reductions."""

_DRAWING = frozenset(
    """bitcast_convert_type random_bits random_fold_in random_split random_unwrap random_wrap
    shift_left shift_right_logical while""".split()  # noqa: SIM905
)
"""What it can hold too, and gains by if the step has a rejection loop."""


def terms(eqn: JaxprEqn) -> int | None:
    """The number of terms of each sum of a product or a reduction."""
    if eqn.primitive.name == "dot_general":
        axes = eqn.params["dimension_numbers"][0][0]
    elif eqn.primitive.name in REDUCTIONS:
        axes = eqn.params["axes"]
    else:
        return None
    return math.prod(spec_of(eqn.invars[0]).shape[axis] for axis in axes)


def is_idle(eqn: JaxprEqn) -> bool:
    """Inside `shard_map`, JAX marks arrays with the mesh by a move that moves nothing."""
    return eqn.primitive.name == "reshard" and not any(eqn.params["dst_sharding"].spec)


def fits_kernel(eqn: JaxprEqn) -> bool:
    """Whether the equation can be part of a loop that is compiled as one kernel."""
    if (count := terms(eqn)) is not None:
        return 0 < count <= (_MAX_ENTRIES if eqn.primitive.name in REDUCTIONS else MAX_TERMS)
    return eqn.primitive.name in IN_KERNEL or is_idle(eqn) or _sets_a_row(eqn)


def _sets_a_row(eqn: JaxprEqn) -> bool:
    """`x.at[i].set(row)` on a small array, which is what reverse mode makes of `x[i]`."""
    if eqn.primitive.name != "dynamic_update_slice" or graph.entries(eqn.outvars[0]) > _MAX_ENTRIES:
        return False
    whole, part = (spec_of(atom).shape for atom in eqn.invars[:2])
    return all(size in (1, full) for size, full in zip(part, whole, strict=True))


def all_fit(eqns: Iterable[JaxprEqn]) -> bool:
    """Whether the equations can all be in one kernel, and are small enough to gain by it."""
    largest: dict[str, int] = collections.defaultdict(int)
    eqns = list(eqns)
    also = {"scan", "cond", *(_DRAWING if any(map(is_rejection_loop, eqns)) else ())}
    for eqn in eqns:
        name = eqn.primitive.name
        if name not in also and graph.callee(eqn) is None and not fits_kernel(eqn):
            return False
        largest[name] = max(largest[name], *map(graph.entries, eqn.outvars), 0)
    shifts = largest["dot_general"] <= _MAX_ENTRIES < largest["concatenate"]
    return max(largest.values()) <= (_MAX_SHIFTED_ENTRIES if shifts else _MAX_ENTRIES)


def written_out(eqn: JaxprEqn, args: Sequence[Array], laned: Sequence[bool]) -> Array:
    """A product or a reduction as an explicit sum."""
    if eqn.primitive.name in REDUCTIONS:
        return _reduced(REDUCTIONS[eqn.primitive.name], args[0], eqn.params["axes"])
    return _product(eqn, laned, *args)


def _reduced(combine: Callable[[Array, Array], Array], x: Array, axes: Sequence[int]) -> Array:
    """A long reduction first combines slices of its longest axis, and stores the result."""
    if math.prod(x.shape[axis] for axis in axes) <= MAX_TERMS:
        return functools.reduce(combine, _parts(x, axes))
    axis = max(axes, key=x.shape.__getitem__)
    width = math.isqrt(x.shape[axis])
    end = x.shape[axis] // width * width

    def fold(x: Array) -> Array:
        slices = (lax.slice_in_dim(x, i, i + width, axis=axis) for i in range(0, end, width))
        return functools.reduce(combine, slices)

    total = _reduced(combine, fence(fold)(x), axes)
    if end == x.shape[axis]:
        return total
    return combine(total, _reduced(combine, lax.slice_in_dim(x, end, None, axis=axis), axes))


def apply(
    eqn: JaxprEqn, args: Sequence[Array], laned: Sequence[bool], width: int
) -> Array | list[Array] | None:
    """Apply the equation lane by lane, or return None if it has no rule here."""
    name, params, x = eqn.primitive.name, eqn.params, args[0]
    shape = (*spec_of(eqn.outvars[0]).shape, width)
    if name in ELEMENTWISE:
        full = [_stretch(arg, flag, shape) for arg, flag in zip(args, laned, strict=True)]
        return eqn.primitive.bind(*full, **params)
    if name in _SAME_PARAMS:
        pairs = zip(args, laned, strict=True)
        full = [arg if flag else _stretch(arg, False, (*arg.shape, width)) for arg, flag in pairs]
        return eqn.primitive.bind(*full, **params)
    if _sets_a_row(eqn):
        return _with_row(args, laned, shape)
    if any(laned[1:]):
        return None
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(x, shape, (*params["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lax.reshape(x, shape)
    if name == "transpose":
        return lax.transpose(x, (*params["permutation"], x.ndim - 1))
    if name == "slice":
        start, limit, strides = params["start_indices"], params["limit_indices"], params["strides"]
        return lax.slice(x, (*start, 0), (*limit, width), strides and (*strides, 1))
    if name == "dynamic_slice":
        start = (*args[1:], jnp.zeros_like(args[1]))
        return lax.dynamic_slice(x, start, shape, allow_negative_indices=False)
    if name == "pad":
        return lax.pad(x, args[1], (*params["padding_config"], (0, 0, 0)))
    return None


def _with_row(args: Sequence[Array], laned: Sequence[bool], shape: tuple[int, ...]) -> Array:
    """As a selection, since a kernel cannot scatter."""
    chosen = jnp.ones(shape, bool)
    for axis, (start, flag) in enumerate(zip(args[2:], laned[2:], strict=True)):
        if args[1].shape[axis] < shape[axis]:
            index = _stretch(start.clip(0, shape[axis] - 1), flag, shape)
            chosen &= lax.broadcasted_iota(index.dtype, shape, axis) == index
    return lax.select(
        chosen, _stretch(args[1], laned[1], shape), _stretch(args[0], laned[0], shape)
    )


def _stretch(x: Array, laned: bool, shape: tuple[int, ...]) -> Array:
    if x.shape == shape and laned:
        return x
    own = tuple(range(x.ndim - laned))
    return lax.broadcast_in_dim(x, shape, (*own, len(shape) - 1) if laned else own)


def _parts(x: Array, axes: Sequence[int]) -> list[Array]:
    """`x` at every index of `axes`, with those axes dropped."""
    parts = []
    for index in itertools.product(*(range(x.shape[axis]) for axis in axes)):
        start, limit = [0] * x.ndim, list(x.shape)
        for axis, position in zip(axes, index, strict=True):
            start[axis], limit[axis] = position, position + 1
        parts.append(lax.squeeze(lax.slice(x, start, limit), axes))
    return parts


def _product(eqn: JaxprEqn, laned: Sequence[bool], left: Array, right: Array) -> Array:
    summed, shared = eqn.params["dimension_numbers"]
    out = spec_of(eqn.outvars[0])
    lane = [x.shape[-1] for x, flag in zip((left, right), laned, strict=True) if flag][:1]
    shape = (*out.shape, *lane)
    free = itertools.count(len(shared[0]))
    factors = []
    for side, x in enumerate((left, right)):
        kept = [axis for axis in range(x.ndim - laned[side]) if axis not in summed[side]]
        target = [shared[side].index(a) if a in shared[side] else next(free) for a in kept]
        target += [len(shape) - 1] * laned[side]
        order = sorted(range(len(target)), key=target.__getitem__)
        parts = _parts(x.astype(out.dtype), summed[side])
        factors.append(
            [lax.broadcast_in_dim(lax.transpose(p, order), shape, sorted(target)) for p in parts]
        )
    return functools.reduce(lax.add, map(lax.mul, *factors))
