"""Pytrees and random keys as plain arrays of numbers, which a compiled call and NumPy take fastest."""

import dataclasses
import itertools
from types import ModuleType
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._pytrees.checks import AnyArray
from .._pytrees.precision import is_key
from .layout import Layout, split

Values = TypeVar("Values", bound=AnyArray)


@dataclasses.dataclass(frozen=True)
class Packing:
    """For each array: its place in the vector, its shape, and its type unless that is float64."""

    layout: Layout
    places: tuple[tuple[tuple[int, int], tuple[int, ...], np.dtype | None], ...]

    @staticmethod
    def of(tree: PyTree) -> "Packing | None":
        """None if a value might not survive, as a random key or a complex number would not."""
        layout, arrays, *_ = split(tree, ())
        if any(is_key(x) or x.dtype.kind not in "fib" for x in arrays):
            return None
        ends = itertools.pairwise(itertools.accumulate((x.size for x in arrays), initial=0))
        kinds = [None if x.dtype == np.float64 else x.dtype for x in arrays]
        return Packing(layout, tuple(zip(ends, (x.shape for x in arrays), kinds, strict=True)))

    def unpacked(self, vector: AnyArray) -> PyTree:
        """Of a NumPy vector, the floats are views."""
        arrays = []
        for (start, stop), shape, kind in self.places:
            own = vector[start:stop] if len(shape) == 1 else vector[start:stop].reshape(shape)
            arrays.append(own if kind is None else own.astype(kind))
        return self.layout.fill(arrays, ())


def packed(xp: ModuleType, tree: PyTree) -> AnyArray:
    return xp.concatenate([xp.asarray(x, np.float64).ravel() for x in split(tree, ()).arrays])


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
