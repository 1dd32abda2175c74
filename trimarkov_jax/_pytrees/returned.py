"""Checks of what a user's function returns."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree


def shaped(name: str, value: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """What a user's function returned, in the shape that is due. A single entry may have any rank."""
    array = jnp.asarray(value, dtype)
    if array.shape != shape and not array.size == math.prod(shape) == 1:
        raise ValueError(f"{name} must return shape {shape}, not {array.shape}")
    return array.reshape(shape)


def like(name: str, value: PyTree, template: PyTree) -> PyTree:
    """What a user's function returned, which must have the structure and shapes of `template`."""
    given, due = (jax.tree.map(jnp.shape, tree) for tree in (value, template))
    if given != due:
        raise ValueError(f"{name} must return a state of shape {due}, not {given}")
    if any(
        jnp.result_type(x).kind == "f" != t.dtype.kind
        for x, t in zip(*map(jax.tree.leaves, (value, template)), strict=True)
    ):
        raise ValueError(f"{name} returns floats where sample_initial returns integers")
    return jax.tree.map(lambda x, t: jnp.asarray(x, t.dtype), value, template)
