"""Computing in float64 whatever `jax_enable_x64` says, with no change to that setting.

While the setting is off, a float64 JAX array is cut to float32 at its next operation. So the float64
values that a user holds are then NumPy arrays, in models and in results alike.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Generator
from typing import ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree

from . import checks
from .checks import AnyArray
from .transfer import on_device

Arguments = ParamSpec("Arguments")
Tree = TypeVar("Tree")

_NO_BLOCK = contextlib.nullcontext(False)
_IN_BLOCK = contextvars.ContextVar("in_block", default=False)


def is_x64() -> bool:
    return jax.config.read("jax_enable_x64")


def has_float64() -> bool:
    """Whether the default device computes in it."""
    return jax.default_backend() in ("cpu", "gpu")


def is_float64(data: PyTree) -> bool:
    """Whether data ask for it: all do, but for JAX's arrays and NumPy's floats of another type."""

    def asks(leaf: object) -> bool:
        if isinstance(leaf, Array):
            return leaf.dtype == np.float64
        is_float = eqx.is_array(leaf) and jnp.issubdtype(cast(Array, leaf).dtype, jnp.floating)
        return not is_float or cast(Array, leaf).dtype.itemsize >= 8

    return any(map(asks, jax.tree.leaves(data)))


def holds_float64(tree: PyTree) -> bool:
    return any(eqx.is_array(x) and x.dtype == np.float64 for x in jax.tree.leaves(tree))


def float64_if(wanted: bool) -> contextlib.AbstractContextManager[bool]:
    """The block is told whether the setting is changed for it."""
    return _float64_block() if wanted and not is_x64() and has_float64() else _NO_BLOCK


@contextlib.contextmanager
def _float64_block() -> Generator[bool]:
    token = _IN_BLOCK.set(True)
    try:
        with jax.enable_x64(True):
            yield True
    finally:
        _IN_BLOCK.reset(token)


def in_own_block() -> bool:
    """Whether x64 is on for the package's sake alone, and off for the caller."""
    return _IN_BLOCK.get()


def in_float64(fn: Callable[[], Tree]) -> Tree:
    """The result of `fn`, computed with float64 at hand, in the form in which a caller can keep it."""
    with float64_if(True) as is_widened:
        out = fn()
    return for_caller(out) if is_widened else out


def for_caller(tree: Tree) -> Tree:
    """What was computed in float64 while x64 is off: as NumPy arrays, or if traced, in float32."""

    def converted(x: PyTree) -> PyTree:
        if not isinstance(x, Array) or is_key(x):
            return x
        if checks.is_concrete(x):
            return np.asarray(x)
        dtype = jax.dtypes.canonicalize_dtype(x.dtype)
        with float64_if(True):
            return x.astype(dtype)

    return _mapped(converted, tree)


def cast_floats(tree: Tree, dtype: DTypeLike) -> Tree:
    """With every floating array of this type, and on the device."""

    def converted(x: PyTree) -> PyTree:
        is_float = eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating)
        return on_device(x, dtype) if is_float else x

    return _mapped(converted, tree)


def widened(data: Tree) -> Tree:
    """Arrays of data, or a list of them, in float64. Any that are traced need `float64_if`."""

    def converted(x: PyTree) -> PyTree:
        if not eqx.is_array(x) or not has_float64():
            return x
        with float64_if(True):
            return x.astype(np.float64)

    return jax.tree.map(converted, data)


def narrowed(tree: Tree) -> Tree:
    """A result of float64 as one of float32 would be, given the caller's setting."""

    def converted(x: PyTree) -> PyTree:
        if not eqx.is_array(x) or is_key(x):
            return x
        dtype = np.float32 if x.dtype == np.float64 else jax.dtypes.canonicalize_dtype(x.dtype)
        with np.errstate(over="ignore"), float64_if(True):
            return on_device(x, dtype)

    return _mapped(converted, tree)


def as_stored(values: AnyArray, dtype: DTypeLike | None = None) -> Array:
    """The own copy that a model, a method or a constraint keeps of some floats.

    They are of `dtype`, by default their own; but while x64 is off, NumPy's float64 stays as it is.
    """
    if is_x64() or not is_float64(values) or not checks.is_concrete(values):
        return on_device(values, checks.float_type(dtype or values.dtype))
    copy = np.array(values, np.float64)
    copy.flags.writeable = False
    return cast(Array, copy)


def in_own_type(method: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """For a public method of a model: it sees JAX arrays, of float64 if the model holds that."""

    @functools.wraps(method)
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Tree:
        if is_x64() or not holds_float64(args[0]):
            return method(*args, **options)

        def run() -> Tree:
            model = cast_floats(args[0], checks.float_type())
            return cast(Callable[..., Tree], method)(model, *args[1:], **options)

        return run() if checks.is_traced((args, options)) else in_float64(run)

    return call


def is_key(x: AnyArray) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _mapped(fn: Callable[[PyTree], PyTree], tree: Tree) -> Tree:
    """`jax.tree.map`, after which a result or a model still has the labels of its data."""
    out, labels = jax.tree.map(fn, tree), getattr(tree, "_labels", None)
    return out if labels is None else out._labelled(labels)
