"""Probabilities held as logarithms, where -inf is an ordinary value."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int


def normalise(log_weights: Array, axis: int | None = None) -> tuple[Array, Array]:
    """Weights that sum to one along `axis`, and the logarithm of the old sum.

    Where every weight is zero, the weights are uniform and the logarithm is -inf. Gradients stay
    finite.
    """
    top = lax.stop_gradient(log_weights.max(axis, keepdims=True))
    empty = top == -jnp.inf
    weights = jnp.exp(jnp.where(empty, 0, log_weights - jnp.where(empty, 0, top)))
    total = weights.sum(axis, keepdims=True)
    return weights * (1 / total), (jnp.log(total) + top).squeeze(axis)


def log_normalise(log_weights: Array, fallback: Array) -> tuple[Array, Array]:
    """Log-weights that sum to one, or `fallback` if all are zero; and the logarithm of the sum."""
    total = normalise(log_weights)[1]
    empty = total == -jnp.inf
    return jnp.where(empty, fallback, log_weights - jnp.where(empty, 0, total)), total


def pick(probs: Float[Array, " K"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    """The index that a uniform draw selects. It never has probability zero."""
    size = len(probs)
    running = jnp.cumsum(probs) if size > 16 else jnp.tri(size, dtype=probs.dtype) @ probs
    index = jnp.arange(size, dtype=jnp.int32)
    first = jnp.where((running > uniform * running[-1]) & (probs > 0), index, size).min()
    return jnp.minimum(first, jnp.where(probs > 0, index, 0).max())


def one_hot(index: Int[Array, "*batch"], size: int, dtype: jnp.dtype) -> Float[Array, "*batch K"]:
    return (index[..., None] == jnp.arange(size, dtype=index.dtype)).astype(dtype)


def row(table: Array, index: Int[Array, ""]) -> Array:
    """`table[index]`. For a short table it is a chain of selections, which vectorises over a batch."""
    if len(table) > 8:
        return table[index]
    chosen = table[0]
    for i in range(1, len(table)):
        chosen = jnp.where(index == i, table[i], chosen)
    return chosen


@jax.custom_jvp
def zero_with_slope(x: Array) -> Array:
    """Zero, with the derivative of `x`: the score term of a discrete draw (Ścibior and Wood)."""
    # `vmap` would leave plain zeros without the batch axis, which their derivative has.
    return jnp.where(False, x, 0)


@zero_with_slope.defjvp
def _slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return zero_with_slope(primals[0]), tangents[0]
