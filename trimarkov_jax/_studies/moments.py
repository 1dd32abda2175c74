"""Running means and spreads: reduced on the device for a chunk, and merged on the host in float64."""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

Number: TypeAlias = Any
"""An array of JAX within a chunk; on the host, an array of NumPy or a Python number."""


class Moments(NamedTuple):
    """`squares` is the sum of the squared distances from the mean."""

    count: Number  # pyright: ignore[reportIncompatibleMethodOverride]
    mean: Number
    squares: Number

    @staticmethod
    def of(values: Float[Array, "runs ..."], valid: Bool[Array, " runs"]) -> "Moments":
        count, valid = valid.sum(), valid.reshape(-1, *[1] * (values.ndim - 1))
        mean = jnp.where(valid, values, 0).sum(axis=0) / jnp.maximum(count, 1)
        return Moments(count, mean, (jnp.where(valid, values - mean, 0) ** 2).sum(axis=0))

    def merge(self, other: "Moments") -> "Moments":
        count, shift = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + shift**2 * self.count * share
        return Moments(count, self.mean + share * shift, squares)

    def on_host(self) -> "Moments":
        return Moments(int(self.count), *(np.asarray(x, float) for x in self[1:]))


Tally = dict[str, Moments]
"""By "i/metric" for estimator i, and by "i-j" for the scalar metrics of a pair: i's, j's and their gap."""
