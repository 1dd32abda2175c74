"""Entries of a vector that are angles, in radians."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array


def wrap(x: Array, angles: tuple[int, ...], near: Array | float = 0) -> Array:
    """`x` with whole turns taken off its angles, so that they are within π of `near`."""
    if not angles:
        return x
    turns = jnp.round((x - near) / (2 * math.pi)) * np.isin(np.arange(x.shape[-1]), angles)
    return x - 2 * math.pi * turns
