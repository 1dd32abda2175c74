"""A chaotic model of many variables."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._nonlinear.diagonal import Diagonal
from .._nonlinear.models import NonlinearGaussian
from .._pytrees import checks


class _Lorenz96(eqx.Module):
    forcing: Array
    time_step: float = eqx.field(static=True)

    def __call__(self, x: Array, u: None) -> Array:
        def slope(x: Array) -> Array:
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + self.forcing

        def stage(carry: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
            change = self.time_step * slope(x + weights[0] * carry[0])
            return (change, carry[1] + weights[1] * change), None

        weights = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]], x.dtype)
        return lax.scan(stage, (jnp.zeros_like(x), x), weights)[0][1]


class _Every(eqx.Module):
    stride: int = eqx.field(static=True)

    def __call__(self, x: Array, u: None) -> Array:
        return x[:: self.stride]


def lorenz96(
    size: int = 40,
    forcing: float = 8.0,
    *,
    time_step: float = 0.05,
    transition_variance: float = 0.01,
    observation_variance: float = 1.0,
    every: int = 1,
) -> NonlinearGaussian:
    """Lorenz's (1996) ring of variables: dx[i] = ((x[i+1] - x[i-2]) x[i-1] - x[i] + forcing) dt.

    A move is one Runge-Kutta step. One variable in `every` is observed. All noises are `Diagonal`, and
    the state starts about its unstable rest point.
    """
    ones, every = np.ones(checks.as_count("size", size, 4)), checks.as_count("every", every)
    return NonlinearGaussian(
        _Lorenz96(jnp.asarray(forcing, float), float(time_step)),
        Diagonal(transition_variance * ones),
        _Every(every),
        Diagonal(observation_variance * ones[::every]),
        forcing * ones,
        Diagonal(ones),
    )
