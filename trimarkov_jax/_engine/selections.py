"""Derivative rules that survive `vmap`.

JAX batches a custom rule as it finds it. A branch on tangents then becomes a selection that reverse
mode cannot transpose. So a rule turns its branches into selections before it differentiates them.
"""

import contextlib
import contextvars
from collections.abc import Callable, Generator
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

In = TypeVar("In")
Out = TypeVar("Out")

_MAPPED = contextvars.ContextVar("mapped", default=False)


def with_selections(fn: Callable[[In], Out]) -> Callable[[In], Out]:
    """`fn` on a batch of one, where no branch on its argument is left."""

    def selecting(tree: In) -> Out:
        arrays, rest = eqx.partition(tree, eqx.is_array)
        mapped = eqx.filter_vmap(lambda arrays: fn(eqx.combine(arrays, rest)))
        with mapping_rules(True):
            out = mapped(jax.tree.map(lambda x: jnp.expand_dims(x, 0), arrays))
        return jax.tree.map(lambda x: x[0] if eqx.is_array(x) else x, out)

    return selecting


@contextlib.contextmanager
def mapping_rules(mapped: bool) -> Generator[None]:
    """Says whether the rules that are traced within will be batched."""
    token = _MAPPED.set(mapped or _MAPPED.get())
    try:
        yield
    finally:
        _MAPPED.reset(token)


def unless_differentiated(quick: Callable[[In], Out], exact: Callable[[In], Out], tree: In) -> Out:
    """`quick(tree)`, which equals `exact(tree)` but lacks its derivative."""

    def rule(trees: tuple[In], directions: tuple[In]) -> tuple[Out, Out]:
        return eqx.filter_jvp(with_selections(exact) if _MAPPED.get() else exact, trees, directions)

    chosen = eqx.filter_custom_jvp(quick)
    chosen.def_jvp(rule)
    return chosen(tree)
