"""Linearisation by regression on a few weighted points. It needs no derivative."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._contracts.model import Extent
from .._io.warn import warn
from .._linear.system import LinearModel
from .._numerics.algebra import diagonal, pivots, safe_sqrt, tolerance
from .._numerics.angles import wrap
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.quadrature import cubature, gauss_hermite
from .._pytrees import checks
from .filter import Approximate, Law

_MAX_POINTS = 100_000


class Rule(NamedTuple):
    """Points for a standard normal, with their weights in the mean and in the covariance."""

    points: np.ndarray
    weights: np.ndarray
    cov_weights: np.ndarray


class SigmaPoints(Approximate):
    @abc.abstractmethod
    def _rule(self, size: int) -> Rule: ...

    def _linearise(self, law: Law, around: Gaussian, angles: tuple[int, ...]) -> Affine:
        points, weights, cov_weights = (
            jnp.asarray(x, around.mean.dtype) for x in self._rule(len(around.mean))
        )
        found = pivots(around.cov)
        whiten = safe_sqrt(found.precision)[:, None] * found.decorrelate
        inputs = around.mean + points @ (whiten @ around.cov)
        values = jax.vmap(lambda x: law(x)[0])(inputs)
        values = wrap(values, angles, law(around.mean)[0]) if angles else values
        mean = values[0] + weights @ (values - values[0])
        slopes = (points.T * weights) @ (values - mean)
        errors = values - mean - points @ slopes
        unexplained = (errors.T * cov_weights) @ errors
        # What an affine function leaves is rounding, and must not pass for noise.
        real = abs(diagonal(unexplained)) > tolerance(mean) ** 2 * (
            mean**2 + (slopes**2).sum(axis=0)
        )
        noises = jax.vmap(lambda x: law(x)[1])(inputs)
        noise = noises[0] + jnp.tensordot(weights, noises - noises[0], 1)
        matrix = slopes.T @ whiten
        return Affine(
            matrix, mean - matrix @ around.mean, noise + unexplained * (real & real[:, None])
        )


class Unscented(SigmaPoints):
    """The unscented filter and smoother, on 2n + 1 points.

    The defaults of `alpha` and `beta` give the original rule, with weight `kappa / (n + kappa)` at the
    centre. Others give the scaled form.
    """

    kappa: float = eqx.field(static=True, default=1.0, converter=float)
    alpha: float = eqx.field(static=True, default=1.0, converter=float)
    beta: float = eqx.field(static=True, default=0.0, converter=float)

    def _prepare(self, model: LinearModel, extent: Extent) -> tuple[Self, LinearModel]:
        dtype = checks.type_of(model)
        if 0 < self.alpha**2 < 1e4 * jnp.finfo(dtype).eps and not isinstance(model, LinearModel):
            warn(
                f"alpha={self.alpha:g} puts the points so close together that their differences are "
                f"mostly rounding in {dtype}, so the result can be far off. Use alpha=1"
                + ", or set jax_enable_x64"
                * (dtype == np.float32)
            )
        return super()._prepare(model, extent)

    def _rule(self, size: int) -> Rule:
        spread = self.alpha**2 * (size + self.kappa)
        if not spread > 0:
            raise ValueError(f"kappa must be above -{size} for {size} states, and alpha not zero")
        axes = spread**0.5 * np.eye(size)
        weights = np.append(1 - size / spread, np.full(2 * size, 0.5 / spread))
        extra = np.eye(2 * size + 1)[0] * (1 - self.alpha**2 + self.beta)
        return Rule(np.vstack([np.zeros(size), axes, -axes]), weights, weights + extra)


class Cubature(SigmaPoints):
    """The cubature filter and smoother, on 2n points of equal weight."""

    def _rule(self, size: int) -> Rule:
        points, weights = cubature(size)
        return Rule(points, weights, weights)


class GaussHermite(SigmaPoints):
    """Gauss-Hermite quadrature, on `order` to the power n points; exact to degree 2 `order` - 1."""

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 3) -> None:
        self.order = checks.as_count("order", order, 2)

    def _rule(self, size: int) -> Rule:
        if self.order**size > _MAX_POINTS:
            raise ValueError(
                f"order {self.order} in {size} dimensions needs over {_MAX_POINTS:,} points; use Cubature"
            )
        points, weights = gauss_hermite(self.order, size)
        return Rule(points, weights, weights)
