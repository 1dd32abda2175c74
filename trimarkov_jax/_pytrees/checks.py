"""Checks of shapes, and of values where they are concrete. Every error names its argument."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from .._numerics.polynomials import largest_inverse_root
from .parameters import Kind, Leaf, leaves

Choice = TypeVar("Choice", bound=str)
AnyArray: TypeAlias = np.ndarray | Array
"""Data stay on the host until a compiled function takes them, unless they are JAX's already."""

MAX_STEPS = 2**30
_MAX_REMEMBERED_ENTRIES = 256

RANGES: dict[Kind, tuple[Callable[[AnyArray], AnyArray], str]] = {
    "positive": (lambda x: x > 0, "positive"),
    "rate": (lambda x: x > 0, "positive"),
    "variance": (lambda x: x >= 0, "at least zero"),
    "fraction": (lambda x: (x >= 0) & (x <= 1), "from 0 to 1"),
    "correlation": (lambda x: abs(x) < 1, "between -1 and 1"),
    "period": (lambda x: x >= 2, "at least 2 steps"),
}
"""For the kinds that restrict each entry by itself: the test, and its words."""


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_concrete(tree: PyTree) -> bool:
    """Whether this process can read every value: none is traced, or held by another host."""
    if type(tree) is np.ndarray:
        return True
    return not any(
        isinstance(leaf, Tracer)
        or (isinstance(leaf, Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated))
        for leaf in jax.tree.leaves(tree)
    )


def as_numbers(name: str, value: object) -> AnyArray:
    """`value` as a real NumPy array, or as a JAX array if it is one or holds tracers."""
    try:
        traced = not is_concrete(value) if isinstance(value, list | tuple) else False
        array = value if isinstance(value, Array) else (jnp if traced else np).asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if getattr(array.dtype, "kind", "?") not in "fiub" and not jnp.issubdtype(
        array.dtype, jnp.floating
    ):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def as_count(name: str, value: object, least: int = 1) -> int:
    try:
        count = operator.index(cast(int, value))
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return count


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def as_steps(name: str, value: object) -> int:
    """A number of steps, which the loops count in 32 bits."""
    if (count := as_count(name, value)) > MAX_STEPS:
        raise ValueError(f"{name} must be at most {MAX_STEPS:,}, not {count:,}")
    return count


def as_fraction(name: str, value: object) -> float:
    if not isinstance(value, int | float | np.floating) or not 0 <= value <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}")
    return float(value)


def as_positive(name: str, value: object) -> float:
    number = np.asarray(value) if is_concrete(value) else np.asarray(None)
    if number.ndim or number.dtype.kind not in "iuf" or not 0 < number < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(number)


def as_probability(name: str, value: object) -> float:
    if (number := as_positive(name, value)) > 1:
        raise ValueError(f"{name} must be a probability, at most 1, not {value!r}")
    return number


def as_shape(name: str, value: object) -> tuple[int, ...]:
    sizes = () if value is None else value if isinstance(value, tuple | list) else (value,)
    return tuple(as_count(name, size) for size in sizes)


def as_key(key: object, needed_by: str) -> Array:
    if isinstance(key, Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if (
            isinstance(key, Array)
            and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
            and not key.ndim
        ):
            return key
    raise ValueError(f"key must be one random key, such as jax.random.key(0), for {needed_by}")


def as_choice(name: str, value: Choice, *choices: str) -> Choice:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def float_type(*dtypes: DTypeLike) -> np.dtype:
    """The common floating type: at least float32, and JAX's default if none of them floats."""
    floating = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    widest = np.float64 if np.float64 in floating or not floating else np.float32
    return jax.dtypes.canonicalize_dtype(widest)


def type_of(tree: PyTree) -> np.dtype:
    """The common floating type of all its arrays."""
    return float_type(*(x.dtype for x in jax.tree.leaves(tree) if eqx.is_array(x)))


def array_module(tree: PyTree) -> ModuleType:
    """NumPy if the values are concrete, since it compiles nothing; and else `jax.numpy`."""
    return np if is_concrete(tree) else jnp


def first_index(flags: AnyArray | np.bool_) -> str:
    """Where the first true flag is, for a message; nothing for a single flag."""
    return f" at index {tuple(int(i) for i in np.argwhere(flags)[0])}" if flags.ndim else ""


def check_shapes(model: PyTree, **sizes: int) -> dict[str, int]:
    """Check that axes of the same name have the same size, and return the sizes."""
    sources, shared = dict.fromkeys(sizes, ""), getattr(model, "_shared_axis", None)
    for leaf in leaves(model):
        if leaf.axes is None or "." in leaf.name:  # a nested model has checked its own axes
            continue
        own = _own_shape(leaf)
        for axis, size in zip(leaf.axes, own, strict=True):
            if size == 1 and axis == shared:
                continue
            sources.setdefault(axis, f" by {leaf.name}")
            if sizes.setdefault(axis, size) != size or size == 0:
                raise ValueError(
                    f"{leaf.name} must have shape {_pattern(leaf)} with "
                    f"{axis} = {sizes[axis] or 'at least 1'}{sources[axis]}, not {leaf.value.shape}"
                )
    has_shared = any(shared in (leaf.axes or ()) and "." not in leaf.name for leaf in leaves(model))
    return {shared: 1} | sizes if shared and has_shared else sizes


def check_parameter(name: str, values: np.ndarray, kind: Kind, dtype: np.dtype) -> None:
    """Small arrays that passed lately pass at once: a stream's models share most of theirs."""
    if values.size > _MAX_REMEMBERED_ENTRIES:
        return _check_parameter(name, values, kind, dtype)
    return _check_bytes(name, values.tobytes(), values.shape, values.dtype, kind, dtype)


@functools.lru_cache(256)
def _check_bytes(
    name: str, data: bytes, shape: tuple[int, ...], own: np.dtype, kind: Kind, dtype: np.dtype
) -> None:
    _check_parameter(name, np.frombuffer(data, own).reshape(shape), kind, dtype)


def _check_parameter(name: str, values: np.ndarray, kind: Kind, dtype: np.dtype) -> None:
    check_values(name, values, kind)
    if values.dtype != dtype and abs(np.asarray(values, float)).max(initial=0) > float(
        jnp.finfo(dtype).max
    ):
        raise ValueError(f"{name} is too large for {dtype}")


def check_values(name: str, values: np.ndarray, kind: Kind) -> None:
    """Check a parameter against what its kind demands, relative to its own scale."""
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(f"{name} must be finite, but holds {values[bad][0]}{first_index(bad)}")
    if kind in RANGES and (bad := ~RANGES[kind][0](values)).any():
        raise ValueError(
            f"{name} must be {RANGES[kind][1]}, but holds {values[bad][0]}{first_index(bad)}"
        )
    if kind in ("autoregressive", "moving-average") and values.size:
        _check_roots(name, values, kind == "autoregressive")
    if kind == "cov":
        check_covariance(name, values)
    if kind == "stochastic":
        if (bad := values < 0).any():
            raise ValueError(f"{name} has a negative probability{first_index(bad)}")
        total = values.sum(axis=-1, dtype=float)
        if (bad := abs(total - 1) > max(1e-6, 0.1 * _epsilon(values) ** 0.5)).any():
            raise ValueError(
                f"{name} must sum to one along its last axis (each row), "
                f"but sums to {total[bad][0]:.8g}{first_index(bad)}"
            )


def _check_roots(name: str, values: np.ndarray, is_autoregressive: bool) -> None:
    """A moving average may lie on the edge, where rounding moves a repeated root far."""
    size = largest_inverse_root(values.astype(float) * (1 if is_autoregressive else -1))
    if (bad := size >= (1 - 1e-12 if is_autoregressive else 1.01)).any():
        advice = "stationary; difference the series instead" if is_autoregressive else "invertible"
        raise ValueError(
            f"{name} has a root of size {1 / size[bad][0]:.6g}{first_index(bad)}, so it is not {advice}"
        )


def is_diagonal(matrices: np.ndarray) -> bool:
    diagonal = np.diagonal(matrices, 0, -2, -1)
    return bool(np.count_nonzero(matrices != 0) == np.count_nonzero(diagonal))


def least_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """Of symmetric matrices."""
    if is_diagonal(matrices):
        return np.diagonal(matrices, 0, -2, -1).min(axis=-1)
    return np.linalg.eigvalsh(matrices)[..., 0]


def check_covariance(name: str, values: np.ndarray, scale: np.ndarray | None = None) -> None:
    """Test the correlation matrix, so that the units of each variable do not matter.

    `scale` gives the variances of the terms from which `values` was computed, if it is a difference.
    """
    if values.shape[-1] != values.shape[-2] or values.size == 0:
        return  # left to the check of shapes
    if _is_plainly_definite(values):
        return
    slack = _epsilon(values) ** 0.5
    values = values.astype(float)
    variance = abs(np.diagonal(values, axis1=-2, axis2=-1)) if scale is None else scale
    # A variance may be rounding noise of the largest one.
    variance = np.maximum(variance, 8 * slack * abs(values).max(axis=(-2, -1))[..., None])
    unit = np.sqrt(np.where(variance > 0, variance, 1))
    scaled = values / unit[..., :, None] / unit[..., None, :]
    if (bad := abs(scaled - scaled.swapaxes(-1, -2)).max(axis=(-2, -1)) > slack).any():
        raise ValueError(f"{name} is not symmetric{first_index(bad)}")
    if (bad := least_eigenvalue(scaled) < -slack).any():
        raise ValueError(f"{name} is not positive semi-definite{first_index(bad)}")


def _is_plainly_definite(values: np.ndarray) -> bool:
    """A quick test that most single, small covariances pass."""
    if values.ndim > 2 or values.size > _MAX_REMEMBERED_ENTRIES or values.dtype != np.float64:
        return False
    try:
        spread = np.linalg.cholesky(values).diagonal()
    except np.linalg.LinAlgError:
        return False
    return bool((abs(values - values.T) <= 1e-12 * spread[:, None] * spread).all())


def _epsilon(values: np.ndarray) -> float:
    return float(
        jnp.finfo(values.dtype if jnp.issubdtype(values.dtype, jnp.floating) else float).eps
    )


def _pattern(leaf: Leaf) -> str:
    return f"({', '.join(['*batch', *leaf.grid, *(leaf.axes or ())])})"


def _own_shape(leaf: Leaf) -> tuple[int, ...]:
    shape, rank = np.shape(leaf.value), len(leaf.axes or ())
    if len(shape) < rank + len(leaf.grid):
        raise ValueError(f"{leaf.name} must have shape {_pattern(leaf)}, not {shape}")
    return shape[len(shape) - rank :]


def as_angles(name: str, indices: object, size: int) -> tuple[int, ...]:
    listed = indices if isinstance(indices, Sequence) else (indices,)
    found = tuple(as_count(name, index, 0) for index in listed)
    if any(index >= size for index in found):
        raise ValueError(f"{name} must be indices below {size}, not {indices!r}")
    return found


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
