"""What the Gaussian approximations and the particle filters ask of a nonlinear model."""

import abc
from collections.abc import Callable
from typing import TypeAlias

import jax
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._contracts.results import Trajectories
from .._contracts.series import Observation
from .._linear.recursions import decorrelated
from .._linear.system import GaussianModel, LinearModel, System
from .._numerics.algebra import root
from .._numerics.gaussian import Affine, Gaussian
from .._particle.dynamics import simulate

Law: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""The mean and the noise covariance of an output, given the input."""

Linearise: TypeAlias = Callable[[Law, Gaussian, tuple[int, ...]], Affine]
"""Replaces a law by an affine one near a Gaussian. The indices are those of the output's angles."""


class Conditional(GaussianModel):
    """Given the hidden vector, y is Gaussian, and the next hidden vector is or nearly is."""

    @abc.abstractmethod
    def _seen(self, hidden: Array, u: Array | None) -> Gaussian:
        """The law of y."""

    @abc.abstractmethod
    def _moved(self, hidden: Array, y: Observation) -> Gaussian:
        """The law of the next hidden vector, given this one and y."""

    @abc.abstractmethod
    def _move_cov(self, hidden: Array, u: Array | None) -> Float[Array, "n n"]:
        """About the noise of that move, for the tests of rounding."""

    def _move_near(self, linearise: Linearise, around: Gaussian, y: Observation) -> Affine:
        return linearise(lambda x: self._moved(x, y), around, self._angles[0])

    def _draw_move(self, key: PRNGKeyArray, hidden: Array, y: Observation) -> Array:
        return sample(key, self._moved(hidden, y))

    @property
    def _is_additive(self) -> bool:
        """Whether both noises are Gaussian, and neither depends on the state."""
        return False

    @property
    def _moves_as_gaussian(self) -> bool:
        """Whether `_moved` is exact, and so is the density of a move."""
        return True

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        return simulate(self, key, steps, inputs)


Stepping: TypeAlias = LinearModel | Conditional


def tangent(law: Law, point: Array) -> Affine:
    def mean_and_law(x: Array) -> tuple[Array, tuple[Array, Array]]:
        return (out := law(x))[0], out

    try:
        matrix, (mean, cov) = jax.jacfwd(mean_and_law, has_aux=True)(point)
    except TypeError:  # a `custom_vjp`, as in Diffrax's default solver, has only a reverse mode
        matrix, (mean, cov) = jax.jacrev(mean_and_law, has_aux=True)(point)
    return Affine(matrix, mean - matrix @ point, cov)


def sample(key: PRNGKeyArray, law: Gaussian, scale: Array | None = None) -> Array:
    return law.mean + root(law.cov, scale) @ jax.random.normal(key, law.mean.shape, law.mean.dtype)


def seen(model: Stepping, hidden: Array, u: Array | None) -> Gaussian:
    if isinstance(model, Conditional):
        return model._seen(hidden, u)
    measure = model._system(u).measure
    return Gaussian(measure.matrix @ hidden + measure.offset, measure.cov)


def moved(model: Stepping | System, hidden: Array, y: Observation) -> Gaussian:
    if isinstance(model, Conditional):
        return model._moved(hidden, y)
    system = model if isinstance(model, System) else model._system(y.input)
    move = decorrelated(system, y.value, y.observed)
    return Gaussian(move.matrix @ hidden + move.offset, move.cov)
