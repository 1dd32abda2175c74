"""JAX's default random bits, with the rounds written out.

On the CPU, JAX runs them as a loop that copies its whole state five times. The bits are the same.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..program import spec_of
from .kernel import fence

_MIN_DRAWS = 256


def is_partitionable(eqn: JaxprEqn) -> bool:
    """Which of JAX's two random streams the equation was traced with."""
    with eqn.ctx.manager:
        return jax.threefry_partitionable.value


def rule(eqn: JaxprEqn, width: int) -> Callable[[Array], Array | list[Array]] | None:
    """A function of the keys that replaces the equation, if it draws enough to be worth it."""
    if eqn.primitive.name not in ("random_bits", "random_split"):
        return None
    if len(eqn.outvars) != 1:
        return None
    key, out = spec_of(eqn.invars[0]), spec_of(eqn.outvars[0])
    if str(key.dtype) != "key<fry>":
        return None
    shape, bits = eqn.params["shape"], eqn.params.get("bit_width")
    if bits not in (None, 32, 64) or not is_partitionable(eqn):
        return None
    if not _MIN_DRAWS <= width * math.prod(out.shape) < 2**32:
        return None

    def draw(keys: Array) -> Array:
        data = jax.random.key_data(keys).reshape(*keys.shape, *[1] * len(shape), 2)
        counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        high, low = _hash(data[..., 0], data[..., 1], counters)
        if bits is None:
            return jax.random.wrap_key_data(jnp.stack([high, low], axis=-1), impl="threefry2x32")
        return (
            high ^ low if bits == 32 else (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
        )

    return (lambda keys: [draw(keys)]) if eqn.primitive.multiple_results else draw


def in_kernel(eqn: JaxprEqn, keys: Array) -> Array | list[Array] | None:
    """For a key in each lane. Both halves of a hash are stored as one word, or XLA would compute it twice."""
    if rule(eqn, _MIN_DRAWS) is None or keys.ndim != 1:
        return None
    shape, bits = eqn.params["shape"], eqn.params.get("bit_width")

    def words(data: Array) -> Array:
        word = lax.bitcast_convert_type(data, jnp.uint64)
        counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(*shape, 1)
        first, second = _hash(word.astype(jnp.uint32), (word >> 32).astype(jnp.uint32), counter)
        if bits == 32:
            return first ^ second
        high, low = (first, second) if bits else (second, first)
        return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)

    with jax.enable_x64(True):
        out = fence(words)(jax.random.key_data(keys))
        if bits is None:
            out = lax.bitcast_convert_type(out, jnp.uint32)
    out = out if bits else jax.random.wrap_key_data(out, impl="threefry2x32")
    return [out] if eqn.primitive.multiple_results else out


def _hash(first: Array, second: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2×32 with 20 rounds, of the block (0, counter)."""
    schedule = (first, second, first ^ second ^ jnp.uint32(0x1BD11BDA))
    left, right = first, counter + second
    for group in range(5):
        for shift in ((13, 15, 26, 6), (17, 29, 16, 24))[group % 2]:
            left = left + right
            right = left ^ ((right << shift) | (right >> (32 - shift)))
        left = left + schedule[(group + 1) % 3]
        right = right + schedule[(group + 2) % 3] + (group + 1)
    return left, right
