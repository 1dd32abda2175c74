"""Random keys as plain integers, which is how a compiled program and NumPy take them."""

from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array

from .._pytrees.checks import AnyArray
from .._pytrees.precision import is_key

Values = TypeVar("Values", bound=AnyArray)


def key_impl(x: AnyArray) -> str | None:
    """The name of its generator, or None for any other array."""
    return str(jax.random.key_impl(x)) if is_key(x) else None


def as_words(x: Values) -> Values | Array:
    return jax.random.key_data(x) if is_key(x) else x


def as_key(x: Values, impl: str | None) -> Values | Array:
    if impl is None:
        return x
    words = jax.device_put(x) if isinstance(x, np.ndarray) else cast(Array, x)
    return jax.random.wrap_key_data(words, impl=impl)
