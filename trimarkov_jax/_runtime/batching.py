"""Broadcast the batch axes of models and data, and map a function of one series over them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._engine import Flat, map_draws, map_flat, package_settings
from .._pytrees.parameters import leaves
from .devices import AnyMesh, Engine, sharded

Out = TypeVar("Out")

GROUP = 64
"""The series that `while_running` takes together on a CPU: one block of the engine."""


class Batched(eqx.Module):
    """Marks a pytree whose arrays all start with `ndim` batch axes."""

    tree: PyTree
    ndim: int = eqx.field(static=True)


def batch_shape(**trees: PyTree) -> tuple[int, ...]:
    """The shape to which all batch axes broadcast. The keywords name the trees in errors."""
    shape, seen = (), []
    for label, tree in trees.items():
        for name, own in batch_shapes(tree):
            if not own:
                continue
            try:
                shape = np.broadcast_shapes(shape, own)
            except ValueError:
                raise ValueError(
                    f"the batch axes {own} of {name or label} do not broadcast with those of "
                    f"{', '.join(seen)}; wrap a parameter that changes with time in tm.TimeVarying"
                ) from None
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


def map_particles(fn: Callable[..., Out], *args: PyTree) -> Out:
    """`jax.vmap(fn)(*args)`, for a function that calls a user's sampler."""
    return _over_batch(
        map_draws, lambda own: jax.tree.map(jnp.asarray, fn(*own)), (Batched(args, 1),)
    )


def vmap_batch(
    fn: Callable[..., Out], *args: PyTree, mesh: AnyMesh | None = None, group: int | None = None
) -> Out:
    """As `map_batch`, by plain `vmap`: for a function that calls the engine itself.

    On a CPU it takes a `group` of series at a time, so that a while loop waits for the slowest of few.
    """

    def plain(one: Flat, arrays: Sequence[Array], mapped: Sequence[bool], size: int) -> list[Array]:
        axes = tuple(0 if flag else None for flag in mapped)

        def some(index: Array) -> list[Array]:
            own = (x[index] if flag else x for x, flag in zip(arrays, mapped, strict=True))
            return list(jax.vmap(one, axes, axis_size=len(index))(*own))

        with package_settings():
            if group is None or size <= group or jax.default_backend() != "cpu":
                return list(jax.vmap(one, axes, axis_size=size)(*arrays))
            index = jnp.arange(-(-size // group) * group).clip(0, size - 1).reshape(-1, group)
            return [x.reshape(index.size, *x.shape[2:])[:size] for x in lax.map(some, index)]

    return _over_batch(sharded(plain, mesh), fn, args)


def while_running(
    fn: Callable[[PyTree, Out], Out],
    running: Callable[[Out], Array],
    fixed: PyTree,
    carry: Batched,
    turns: ArrayLike,
    mesh: AnyMesh | None = None,
) -> Out:
    """`carry = fn(fixed, carry)` for each series that is `running`, for at most so many turns.

    Each turn gathers those series into groups of one size, so it costs what they do and compiles once.
    `fn` must leave a carry that has finished as it is, and every leaf of the carry must be an array.
    """
    structure = jax.tree.structure(carry.tree)

    def engine(
        one: Flat, arrays: Sequence[Array], mapped: Sequence[bool], size: int
    ) -> list[Array]:
        given, state = arrays[: -structure.num_leaves], list(arrays[-structure.num_leaves :])
        # An accelerator needs wide groups to keep busy.
        width = min(size, GROUP if jax.default_backend() == "cpu" else max(size // 8, 16 * GROUP))
        axes = tuple(0 if flag else None for flag in mapped)

        def turn(loop: tuple[ArrayLike, list[Array]]) -> tuple[ArrayLike, list[Array]]:
            flags = running(structure.unflatten(loop[1]))
            order = jnp.argsort(~flags)

            def group(number: Array, state: list[Array]) -> list[Array]:
                chosen = lax.dynamic_slice_in_dim(order, number * width, width)
                pairs = zip((*given, *state), mapped, strict=True)
                new = jax.vmap(one, axes)(*(x[chosen] if flag else x for x, flag in pairs))
                return [
                    x.at[chosen].set(y, unique_indices=True)
                    for x, y in zip(state, new, strict=True)
                ]

            return loop[0] + 1, lax.fori_loop(0, -(-flags.sum() // width), group, loop[1])

        def goes_on(loop: tuple[ArrayLike, list[Array]]) -> Array:
            return jnp.less(loop[0], turns) & running(structure.unflatten(loop[1])).any()

        with package_settings():
            return lax.while_loop(goes_on, turn, (0, state))[1]

    return _over_batch(sharded(engine, mesh), fn, (fixed, carry))


def _over_batch(engine: Engine, fn: Callable[..., Out], args: tuple[PyTree, ...]) -> Out:
    shapes = [shape for arg in args for _, shape in batch_shapes(arg)]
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


def batch_shapes(tree: PyTree) -> list[tuple[str, tuple[int, ...]]]:
    """The name and the batch axes of each leaf."""
    if isinstance(tree, Batched):
        return [("", jnp.shape(leaf)[: tree.ndim]) for leaf in jax.tree.leaves(tree.tree)]
    return [(leaf.name, leaf.batch_shape) for leaf in leaves(tree)]
