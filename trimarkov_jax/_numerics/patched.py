"""An array of which some entries are known while a program is traced, and the rest are computed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float


class Patched(NamedTuple):
    """`known` has NaN at the entries that the pieces of `values` give, in row-major order."""

    known: np.ndarray
    values: tuple[Array, ...] = ()

    @staticmethod
    def of(entries: object) -> "Patched":
        """From an array or nested lists. Python's and NumPy's numbers are known; JAX's are not."""
        if isinstance(entries, Patched):
            return entries
        if isinstance(entries, Array):
            return Patched(np.full(entries.shape, np.nan), (entries.reshape(-1),))
        if isinstance(entries, list | tuple) and entries:
            rows = [Patched.of(row) for row in entries]
            return Patched(np.stack([row.known for row in rows]), _all_values(rows))
        return Patched(np.asarray(entries, float))

    @staticmethod
    def diagonal(values: Float[Array, " n"]) -> "Patched":
        return Patched(np.diag(np.full(len(values), np.nan)), (values,))

    def reshape(self, *shape: int) -> "Patched":
        return Patched(self.known.reshape(shape), self.values)

    def dense(self, dtype: DTypeLike) -> Array:
        known = self.known.reshape(-1).astype(dtype)
        if not len(places := np.flatnonzero(np.isnan(known))):
            return jnp.asarray(known.reshape(self.known.shape))
        values = jnp.concatenate(self.values, dtype=dtype)
        if len(places) < len(known):
            place = jnp.asarray(np.nan_to_num(known)).at[places]
            values = place.set(values, indices_are_sorted=True, unique_indices=True)
        return values.reshape(self.known.shape)


def block_diagonal(blocks: Sequence[Patched]) -> Patched:
    ends = np.cumsum([block.known.shape for block in blocks], axis=0)
    known = np.zeros(ends[-1])
    for block, (row, column) in zip(blocks, ends, strict=True):
        known[row - len(block.known) : row, column - block.known.shape[1] : column] = block.known
    return Patched(known, _all_values(blocks))


def concatenated(parts: Sequence[Patched]) -> Patched:
    """Along the first axis."""
    return Patched(np.concatenate([part.known for part in parts]), _all_values(parts))


def _all_values(parts: Sequence[Patched]) -> tuple[Array, ...]:
    return tuple(piece for part in parts for piece in part.values)
