"""Work on data where they lie, so that an array on an accelerator does not cross to the host.

Each function that is passed here takes an array module first. It must be a lasting one, such as a
module's own, and its other arguments hashable: an accelerator compiles it once for each shape.
"""

import functools
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import is_on_cpu, package_settings
from . import checks
from .checks import AnyArray

Out = TypeVar("Out")

# `eval_context` is an unstable name. Its public relative gives the same values, but also evaluates
# a program's constants one operation at a time while it is traced.
_outside_trace = getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)


def is_on_accelerator(x: object) -> bool:
    return isinstance(x, Array) and not is_on_cpu()


def by_device(fn: Callable[..., Out], x: AnyArray, *options: Hashable) -> Out:
    """`fn(jnp, x, *options)` as one program. It runs now, even inside a caller's `jit`."""
    with _outside_trace(), package_settings():
        return _compiled(fn, options, x)


def reduced(fn: Callable[..., Out], x: AnyArray, *options: Hashable) -> Out:
    """`fn(xp, x, *options)`, whose small result is on the host unless `x` is traced."""
    if not checks.is_concrete(x):
        return fn(jnp, x, *options)
    if is_on_accelerator(x):
        return jax.device_get(by_device(fn, x, *options))
    return fn(np, np.asarray(x), *options)


def first_flagged(flag: Callable[..., AnyArray], x: AnyArray, *options: Hashable) -> str | None:
    """The value and the place of the first entry that `flag(xp, x, *options)` marks, for a message."""
    if not reduced(_flags_any, x, flag, *options):
        return None
    bad = flag(np, host := np.asarray(x), *options)
    return f"{host[bad][0]:g}{checks.first_index(bad)}"


def _flags_any(
    xp: ModuleType, x: AnyArray, flag: Callable[..., AnyArray], *options: Hashable
) -> bool:
    return xp.any(flag(xp, x, *options))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(fn: Callable[..., Out], options: tuple[Hashable, ...], x: Array) -> Out:
    return fn(jnp, x, *options)
