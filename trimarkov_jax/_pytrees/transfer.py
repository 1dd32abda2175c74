"""Moving arrays from the host to the device, cheaply and with no compilation."""

import collections
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .checks import AnyArray

_HOT = 100
"""Transfers of the same shapes after which a compiled one, several times as fast, pays."""

_MAX_COUNTED = 1024
_counts: collections.Counter[tuple[object, ...]] = collections.Counter()
_compiled = jax.jit(lambda *arrays: [jnp.copy(x) for x in arrays])


def on_device(values: AnyArray | np.generic, dtype: DTypeLike | None = None) -> Array:
    """As `jnp.asarray`, but a value from the host is copied, and stays concrete inside `jit`."""
    if isinstance(values, Array):
        is_right = dtype is None or (values.dtype == dtype and not jax.typeof(values).weak_type)
        return values if is_right else jnp.asarray(values, dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(values, dtype))


def all_on_device(arrays: Sequence[AnyArray], dtype: np.dtype) -> list[Array]:
    """For the arrays of a model, which a stream may make anew at each step."""
    if all(isinstance(x, np.ndarray) for x in arrays):
        if len(_counts) > _MAX_COUNTED:
            _counts.clear()
        _counts[key := (dtype, *[x.shape for x in arrays])] += 1
        if _counts[key] > _HOT and sum(x.size for x in arrays) < 2**12:
            with jax.ensure_compile_time_eval():
                return _compiled(*[np.array(x, dtype) for x in arrays])
    return [on_device(x, dtype) for x in arrays]
