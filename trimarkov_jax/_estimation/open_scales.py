"""Coordinates in which the ends of a range are infinitely far, as a random walk needs.

Those of `constraints.py` reach an end and turn back, which suits a search by gradient.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from .constraints import Bounded, Constraint, Covariance, Positive, Stochastic, each_decoded


def decode_open(constraints: PyTree, theta: Float[Array, " size"]) -> PyTree:
    return each_decoded(_value, constraints, theta)


def _value(own: Constraint, theta: Array) -> Array:
    if isinstance(own, Positive):
        return own.value * jnp.exp(own._placed(theta))
    if isinstance(own, Bounded):
        log_odds = jnp.log((own.value - own.low) / (own.high - own.value)) + own._placed(theta)
        return own.low + (own.high - own.low) * jax.nn.sigmoid(log_odds)
    if isinstance(own, Stochastic) or (isinstance(own, Covariance) and own._is_diagonal):
        theta = jnp.arcsinh(jnp.exp(theta / 2)) - math.asinh(1)  # whose growth is exp(theta)
    elif isinstance(own, Covariance):
        theta = theta / 3
    return own._decode(theta, jnp.ones((), theta.dtype))
