"""Products with a matrix whose entries are mostly known to be 0, 1 or -1: shifts and sums of rows."""

import dataclasses
import functools
import operator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .algebra import diagonal

Pattern: TypeAlias = tuple[str, ...]
"""A string for each row: "0", "+" and "-" stand for 0, 1 and -1, and "x" for any other value."""

_MAX_DIAGONALS = 3
_MAX_BANDS = 12


def pattern_of(values: Float[np.ndarray, "*batch m n"]) -> Pattern:
    """What all the matrices share. NaN is a value that is not known."""
    axes = tuple(range(values.ndim - 2))
    low, high = values.min(axes), values.max(axes)
    known = [(low == x) & (high == x) for x in (0, 1, -1)]
    return tuple(map("".join, np.select(known, list("0+-"), "x").tolist()))


class _Band(NamedTuple):
    """Consecutive rows whose entries lie on the diagonals of these `offsets`, or in these `columns`."""

    start: int
    stop: int
    offsets: frozenset[int]
    columns: frozenset[int]

    @property
    def terms(self) -> int:
        return len(self.offsets) + len(self.columns)


@functools.lru_cache(256)
def _bands(pattern: Pattern) -> list[_Band]:
    """A row with many entries is a band by itself."""
    entries = np.array([list(row) for row in pattern]) != "0"
    full = entries.sum(axis=0) > _MAX_DIAGONALS
    bands: list[_Band] = []
    for i, row in enumerate(entries):
        shared = full & row & (row.sum() <= _MAX_DIAGONALS)
        offsets, columns = np.flatnonzero(row & ~shared) - i, np.flatnonzero(shared)
        own = _Band(i, i + 1, frozenset(offsets.tolist()), frozenset(columns.tolist()))
        if bands and (last := bands[-1]).columns == own.columns:
            both = _Band(last.start, i + 1, last.offsets | own.offsets, own.columns)
            fits = all(both.start + k >= 0 and both.stop + k <= len(row) for k in both.offsets)
            alike = last.offsets == own.offsets or min(len(last.offsets), len(own.offsets)) > 1
            if fits and alike and both.terms <= _MAX_DIAGONALS:
                bands[-1] = both
                continue
        bands.append(own)
    return bands


def saves_work(pattern: Pattern) -> bool:
    bands = _bands(pattern)
    terms = sum((band.stop - band.start) * band.terms for band in bands)
    return len(bands) <= _MAX_BANDS and 2 * terms <= len(pattern) * len(pattern[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """A matrix for `@`, on either side. Only the entries that `pattern` leaves open are read."""

    dense: Float[Array, "m n"]
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self.pattern)

    @property
    def T(self) -> "Sparse":
        return Sparse(self.dense.T, tuple(map("".join, zip(*self.pattern, strict=True))))

    def __abs__(self) -> "Sparse":
        return Sparse(abs(self.dense), tuple(row.replace("-", "+") for row in self.pattern))

    def __rmatmul__(self, other: Float[Array, "... m"]) -> Float[Array, "... n"]:
        return self.T._along(other, other.ndim - 1)

    def __matmul__(self, other: Float[Array, "n ..."]) -> Float[Array, "m ..."]:
        return self._along(other, 0)

    def _along(self, other: Array, axis: int) -> Array:
        """The product with one axis of a vector or a matrix, which needs no transposed copy."""
        bands = _bands(self.pattern)
        if len(bands) > _MAX_BANDS:
            return _product(self.dense, other, axis)
        return lax.concatenate([self._rows(band, other, axis) for band in bands], axis)

    def _rows(self, band: _Band, other: Array, axis: int) -> Array:
        start, stop, offsets, columns = band
        shape = (*other.shape[:axis], stop - start, *other.shape[axis + 1 :])
        if len(offsets) > _MAX_DIAGONALS:
            first, end = start + min(offsets), start + max(offsets) + 1
            kinds, weights = self.pattern[start][first:end], self.dense[start:stop, first:end]
            if "x" not in kinds:
                weights = np.array([["-0+".index(x) - 1 for x in kinds]], other.dtype)
            return _product(weights, lax.slice_in_dim(other, first, end, axis=axis), axis)

        def term(first: int, slope: int) -> Array:
            """The entries from (start, first) down a diagonal, or with no slope down a column."""
            end = first + 1 + slope * (stop - start - 1)
            rows = jnp.broadcast_to(lax.slice_in_dim(other, first, end, axis=axis), shape)
            kinds = {row[first + slope * i] for i, row in enumerate(self.pattern[start:stop])}
            if kinds in ({"+"}, {"-"}):
                return rows if kinds == {"+"} else -rows
            block = self.dense[start:stop, first:end]
            return (
                lax.broadcast_in_dim(diagonal(block) if slope else block[:, 0], shape, (axis,))
                * rows
            )

        terms = [term(start + k, 1) for k in sorted(offsets)] + [
            term(j, 0) for j in sorted(columns)
        ]
        return (
            functools.reduce(operator.add, terms) if terms else jnp.zeros_like(other, shape=shape)
        )


def _product(matrix: Array | np.ndarray, other: Array, axis: int) -> Array:
    return jnp.inner(other, matrix) if axis else jnp.matmul(matrix, other)


Matrix: TypeAlias = Array | Sparse


def as_matrix(values: Float[Array, "m n"], pattern: Pattern | None) -> Matrix:
    return values if pattern is None else Sparse(values, pattern)


def dense(matrix: Matrix) -> Float[Array, "m n"]:
    return matrix.dense if isinstance(matrix, Sparse) else matrix
