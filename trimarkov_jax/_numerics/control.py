"""Branches that are seldom taken, and maps that keep them cheap."""

import contextvars
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

Out = TypeVar("Out")

_AXES: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("axes", default=())


def rarely(flag: Array, special: Callable[[], Out], usual: Out) -> Out:
    """`special()` if `flag`, else `usual`. On the CPU the other steps do not pay for it."""
    axes = _AXES.get()

    def mixed() -> Out:
        return jax.tree.map(lambda new, old: jnp.where(flag, new, old), special(), usual)

    anywhere = lax.pmax(flag.astype(jnp.int32), axes) > 0 if axes else flag
    return lax.cond(
        anywhere, jax.checkpoint(mixed if axes else special, prevent_cse=False), lambda: usual
    )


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
