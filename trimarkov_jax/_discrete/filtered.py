"""A law held as probabilities or as logarithms, and what the backward passes keep of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._numerics.algebra import safe_log
from .._numerics.control import rarely
from .._numerics.weights import normalise


class Filtered(NamedTuple):
    """A filtered law: its probabilities if `safe`, or else their logarithms less one, all negative."""

    values: Float[Array, " S"]

    @property
    def safe(self) -> Bool[Array, ""]:
        return self.values[0] >= 0

    def probs(self) -> Float[Array, " S"]:
        """Ones, if not `safe`."""
        return jnp.where(self.values >= 0, self.values, 1)

    def logs(self) -> Float[Array, " S"]:
        return jnp.where(self.safe, safe_log(self.probs()), self.values + 1)

    def kernel(self, transition: Array) -> tuple[Float[Array, "S S"], Float[Array, " S"]]:
        """P(state i now | state j next), and the logarithm of the next prediction."""
        return normalise(self.logs()[:, None] + safe_log(transition), axis=0)

    def smoothed(self, transition: Array, later: Array) -> tuple[Array, Array]:
        """The smoothed law now, and that of the pair, from the smoothed law of the next step."""
        probs = self.probs()
        predicted = probs @ transition
        ratio = later / jnp.where(predicted > 0, predicted, 1)
        smoothed = probs * (transition @ ratio)
        pairs = probs[:, None] * transition * ratio
        smoothed = rarely(~self.safe, lambda: self.kernel(transition)[0] @ later, smoothed)
        pairs = rarely(~self.safe, lambda: self.kernel(transition)[0] * later, pairs)
        # The sum stays one but for rounding, which adds up only in float32.
        return smoothed if later.dtype == jnp.float64 else smoothed / smoothed.sum(), pairs


class Evidence(NamedTuple):
    """What the backward passes need of a step."""

    filtered: Filtered
    log_density: Float[Array, " S"]


class Bridge(NamedTuple):
    """What gives the smoothed law of a pair. A series stores this, which is S times smaller."""

    filtered: Filtered
    later: Float[Array, " S"]
