"""Branches that are seldom taken, maps that keep them cheap, and short loops."""

import contextlib
import contextvars
import operator
from collections.abc import Callable, Generator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

Out = TypeVar("Out")
Carry = TypeVar("Carry")

_MAX_WRITTEN_OUT = 2

_AXES: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("axes", default=())
_GUARDED = contextvars.ContextVar("guarded", default=True)


def rarely(flag: Array, special: Callable[[], Out], usual: Out) -> Out:
    """`special()` if `flag`, else `usual`. On the CPU the other steps do not pay for it."""
    axes = _AXES.get()

    def mixed() -> Out:
        return jax.tree.map(lambda new, old: jnp.where(flag, new, old), special(), usual)

    anywhere = lax.pmax(flag.astype(jnp.int32), axes) > 0 if axes else flag
    return lax.cond(
        anywhere, jax.checkpoint(mixed if axes else special, prevent_cse=False), lambda: usual
    )


def branch(flag: Array | bool, chosen: Callable[[], Out], other: Callable[[], Out]) -> Out:
    """`lax.cond`, which for a Python bool traces one way alone."""
    if isinstance(flag, bool):
        return chosen() if flag else other()
    return lax.cond(flag, chosen, other)


@contextlib.contextmanager
def guards(wanted: bool) -> Generator[None]:
    """Without them, a step compiles in half the time, and gives NaN where it would need one."""
    token = _GUARDED.set(wanted)
    try:
        yield
    finally:
        _GUARDED.reset(token)


def is_guarded() -> bool:
    return _GUARDED.get()


def guard(flag: Array, special: Callable[[], Out], usual: Out) -> Out:
    """`rarely`, for a guard against rounding. If guards are off, `flag` makes the last array NaN."""
    if is_guarded():
        return rarely(flag, special, usual)
    (*rest, last), structure = jax.tree.flatten(usual)
    return structure.unflatten([*rest, jnp.where(flag, jnp.nan, last)])


def each(fn: Callable[..., Out], in_axes: int | tuple[int | None, ...] = 0) -> Callable[..., Out]:
    """`jax.vmap`, under which `rarely` stays a branch instead of becoming a selection."""

    def mapped(*args: PyTree) -> Out:
        name = f"each{len(_AXES.get())}"
        token = _AXES.set((*_AXES.get(), name))
        try:
            return jax.vmap(fn, in_axes, axis_name=name)(*args)
        finally:
            _AXES.reset(token)

    return mapped


def choose(flag: Array | bool, new: Out, old: Out) -> Out:
    """`new` if `flag`, else `old`, in the types of `old`. Both are computed."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b).astype(b.dtype), new, old)


def in_turn(
    step: Callable[[Carry, PyTree], tuple[Carry, Out]],
    carry: Carry,
    rows: tuple[PyTree, ...],
    reverse: bool = False,
) -> tuple[Carry, Out]:
    """`lax.scan`, written out if it is short. So it is if `rows[0]` is a list, of one item a turn."""
    count, outputs = len(rows[0]), []
    if count > _MAX_WRITTEN_OUT and not isinstance(rows[0], list):
        return lax.scan(step, carry, rows, reverse=reverse)
    for i in reversed(range(count)) if reverse else range(count):
        carry, output = step(carry, (rows[0][i], *jax.tree.map(operator.itemgetter(i), rows[1:])))
        outputs.append(output)
    return carry, jax.tree.map(lambda *each: jnp.stack(each), *outputs[:: -1 if reverse else 1])
