"""Broadcast the batch axes of models and data, and map a function of one series over them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._engine import Flat, map_flat, package_settings
from .._pytrees.parameters import leaves
from .devices import AnyMesh, Engine, sharded

Out = TypeVar("Out")


class Batched(eqx.Module):
    """Marks a pytree whose arrays all start with `ndim` batch axes."""

    tree: PyTree
    ndim: int = eqx.field(static=True)


def batch_shape(**trees: PyTree) -> tuple[int, ...]:
    """The shape to which all batch axes broadcast. The keywords name the trees in errors."""
    shape, seen = (), []
    for label, tree in trees.items():
        for name, own in _batch_shapes(tree):
            try:
                shape = np.broadcast_shapes(shape, own)
            except ValueError:
                raise ValueError(
                    f"the batch axes {own} of {name or label} do not broadcast with those of "
                    f"{', '.join(seen)}; wrap a parameter that changes with time in tm.TimeVarying"
                ) from None
            if own:
                seen.append(f"{name or label} {own}")
    return shape


def map_batch(
    fn: Callable[..., Out],
    *args: PyTree,
    by_series: bool = True,
    ok: Callable[[Out], Array] | None = None,
    mesh: AnyMesh | None = None,
) -> Out:
    """Call `fn` on each series of the broadcast batch; its outputs gain the batch axes.

    `ok` reads from an output whether its series succeeded, so that one that failed leaves the
    gradients of the others. `by_series` is as for `map_flat`.
    """
    engine = functools.partial(map_flat, by_series=by_series, checked=ok is not None)
    if ok is None:
        return _over_batch(sharded(engine, mesh), fn, args)
    return _over_batch(sharded(engine, mesh), lambda *one: (out := fn(*one), ok(out)), args)[0]


def vmap_batch(fn: Callable[..., Out], *args: PyTree, mesh: AnyMesh | None = None) -> Out:
    """As `map_batch`, by plain `vmap`: for a function that calls the engine itself."""

    def plain(one: Flat, arrays: Sequence[Array], mapped: Sequence[bool], size: int) -> list[Array]:
        axes = tuple(0 if flag else None for flag in mapped)
        with package_settings():
            return list(jax.vmap(one, axes, axis_size=size)(*arrays))

    return _over_batch(sharded(plain, mesh), fn, args)


def _over_batch(engine: Engine, fn: Callable[..., Out], args: tuple[PyTree, ...]) -> Out:
    shapes = [shape for arg in args for _, shape in _batch_shapes(arg)]
    batch = np.broadcast_shapes(*shapes)
    size = math.prod(batch)
    if size == 0:
        raise ValueError(f"the batch is empty: its shape is {batch}")
    flat, structure = jax.tree.flatten(tuple(a.tree if isinstance(a, Batched) else a for a in args))
    slots = [i for i, leaf in enumerate(flat) if eqx.is_array(leaf)]
    mapped = [math.prod(shapes[i]) > 1 for i in slots]
    arrays = []
    for i, flag in zip(slots, mapped, strict=True):
        own = flat[i].shape[len(shapes[i]) :]
        full = jnp.broadcast_to(flat[i], batch + own).reshape(size, *own) if flag else flat[i]
        arrays.append(full if flag else jnp.reshape(full, own))
    layout = []

    def one(*values: Array) -> list[Array]:
        given = dict(zip(slots, values, strict=True))
        out = fn(*structure.unflatten(given.get(i, leaf) for i, leaf in enumerate(flat)))
        dynamic, static = eqx.partition(out, eqx.is_array)
        layout[:] = jax.tree.structure(dynamic), static
        return jax.tree.leaves(dynamic)

    results = [x.reshape(batch + x.shape[1:]) for x in engine(one, arrays, mapped, size)]
    return eqx.combine(layout[0].unflatten(results), layout[1])


def series_keys(key: Array, batch: tuple[int, ...], first: ArrayLike = 0) -> Array:
    """One key for each series, from its index, so that a larger batch extends a smaller one."""
    index = first + jnp.arange(math.prod(batch), dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, index).reshape(batch)


def _batch_shapes(tree: PyTree) -> list[tuple[str, tuple[int, ...]]]:
    if isinstance(tree, Batched):
        return [("", jnp.shape(leaf)[: tree.ndim]) for leaf in jax.tree.leaves(tree.tree)]
    return [(leaf.name, leaf.batch_shape) for leaf in leaves(tree)]
