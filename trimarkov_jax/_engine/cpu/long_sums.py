"""Sums along the thousands of particles of one series, for which XLA's own forms are slow."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..program import spec_of
from .kernel import fence, one_kernel

_MIN_RUNNING_SUM = 256
_MAX_FLOAT64_RUNNING_SUM = 2**14
"""Added in order, this many terms lose under 1e-12 of their size."""

_FOLDED_TERMS = range(2**12, 2**15)
"""XLA gives such a product to its library, whose call takes longer than the sum."""

_FOLDS, _TERMS_A_TURN = 8, 4


def rule(eqn: JaxprEqn, args: Sequence[Array], laned: Sequence[bool]) -> Array | None:
    """The result on a block whose series come first, or None where XLA's form is as good."""
    if eqn.primitive.name == "cumsum":
        x, axis = args[0], eqn.params["axis"] + laned[0]
        accurate = jnp.issubdtype(x.dtype, jnp.integer) or (
            x.dtype == jnp.float64 and x.shape[axis] <= _MAX_FLOAT64_RUNNING_SUM
        )
        worthwhile = accurate and x.size >= _MIN_RUNNING_SUM
        return _running_sum(x, axis, eqn.params["reverse"]) if worthwhile else None
    if eqn.primitive.name == "dot_general" and not any(laned):
        out, (left, right) = spec_of(eqn.outvars[0]), args
        is_inner = out.size == 1 and len(eqn.params["dimension_numbers"][0][0]) == 1
        if is_inner and left.size in _FOLDED_TERMS and left.dtype == right.dtype == out.dtype:
            return _inner(left.reshape(-1), right.reshape(-1)).reshape(out.shape).astype(out.dtype)
    return None


def _running_sum(x: Array, axis: int, reverse: bool) -> Array:
    """`cumsum` as one loop. XLA's is a tree of windows: several times slower, but it rounds less."""
    length, rows = x.shape[axis], jnp.moveaxis(x, axis, 0)
    # A turn of the loop passes its total through memory, which costs more than a scalar's addition.
    count = _TERMS_A_TURN if x.size == length and not reverse else 1

    def turn(total: Array, terms: Array) -> tuple[Array, Array]:
        totals = [total := total + term for term in terms]
        return total, jnp.stack(totals)

    def loop(turns: Array) -> list[Array]:
        return [lax.scan(turn, jnp.zeros_like(turns[0, 0]), turns, reverse=reverse)[1]]

    padded = jnp.pad(rows, [(0, -length % count)] + [(0, 0)] * (x.ndim - 1))
    (totals,) = one_kernel(loop)(padded.reshape(-1, count, *rows.shape[1:]))
    return jnp.moveaxis(totals.reshape(padded.shape)[:length], 0, axis)


def _inner(left: Array, right: Array) -> Array:
    end = len(left) // _FOLDS * _FOLDS

    def folded(left: Array, right: Array) -> Array:
        return functools.reduce(jnp.add, jnp.split(left[:end] * right[:end], _FOLDS))

    return fence(folded)(left, right).sum() + (left[end:] * right[end:]).sum()
