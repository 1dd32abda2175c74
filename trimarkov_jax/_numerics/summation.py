"""Long sums that keep their digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Total(NamedTuple):
    """A running sum. In float32 it keeps what rounding drops, so a million terms add up right."""

    value: Array
    lost: Array

    def add(self, term: Array) -> "Total":
        if self.value.dtype == jnp.float64:
            return Total(self.value + term, self.lost)
        term = term + self.lost
        value = self.value + term
        lost = jnp.where(jnp.isfinite(value), term - (value - self.value), 0)
        return Total(value, lax.stop_gradient(lost))
