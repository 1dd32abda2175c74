"""Linearisation by regression on a few weighted points. It needs no derivative."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._numerics.accuracy import OF_A_DEVIATION
from .._numerics.algebra import diagonal, inverse_where, orthogonalise, pivots, safe_sqrt, tolerance
from .._numerics.angles import wrap
from .._numerics.control import rarely
from .._numerics.factored import Factored
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.quadrature import cubature, gauss_hermite
from .._pytrees import checks
from .._pytrees.parameters import changed
from .conditional import Law
from .filter import Approximate

_MAX_POINTS = 100_000
_WIDER_ALPHA = 0.1


class Points(NamedTuple):
    """Points for a standard normal, with their weights in the mean and in the covariance."""

    points: np.ndarray
    weights: np.ndarray
    cov_weights: np.ndarray


class SigmaPoints(Approximate):
    @abc.abstractmethod
    def _rule(self, size: int) -> Points: ...

    def _linearise(self, law: Law, around: Gaussian, angles: tuple[int, ...]) -> Affine:
        return regression(self._rule(len(around.mean)), law, around, angles).law


class Regression(NamedTuple):
    """`rounding` is the most that it may move an entry of the mean, in standard deviations."""

    law: Affine
    rounding: Float[Array, ""]


def regression(rule: Points, law: Law, around: Gaussian, angles: tuple[int, ...]) -> Regression:
    points, weights, cov_weights = (jnp.asarray(x, around.mean.dtype) for x in rule)
    whiten, axes = _axes(around)
    inputs = around.mean + points @ axes
    values = jax.vmap(lambda x: law(x)[0])(inputs)
    values = wrap(values, angles, law(around.mean)[0]) if angles else values
    mean = values[0] + weights @ (values - values[0])
    slopes = (points.T * weights) @ (values - mean)
    errors = values - mean - points @ slopes
    unexplained, explained = (errors.T * cov_weights) @ errors, (slopes**2).sum(axis=0)
    # What an affine function leaves is rounding, and must not pass for noise.
    real = abs(diagonal(unexplained)) > tolerance(mean) ** 2 * (mean**2 + explained)
    noises = jax.vmap(lambda x: law(x)[1])(inputs)
    noise = noises[0] + jnp.tensordot(weights, noises - noises[0], 1)
    matrix = slopes.T @ whiten
    terms = abs(weights) @ abs(values) + abs(weights).sum() * (abs(matrix) @ abs(around.mean))
    precision = inverse_where(diagonal(noise) > 0, diagonal(noise) + explained)
    rounding = jnp.finfo(mean.dtype).eps / 4 * (terms * safe_sqrt(precision)).max()
    cov = noise + unexplained * (real & real[:, None])
    return Regression(Affine(matrix, mean - matrix @ around.mean, cov), lax.stop_gradient(rounding))


def _axes(law: Gaussian) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The inverse of the covariance's Cholesky factor, and that factor's columns as rows."""
    if isinstance(law, Factored):
        floor = tolerance(law.root) ** 2 * (law.root**2).sum(axis=1)
        basis, found = orthogonalise(law.root, jnp.ones(len(floor), bool), floor)
        return safe_sqrt(found.precision)[:, None] * found.decorrelate, basis @ law.root.T
    found = pivots(law.cov)
    whiten = safe_sqrt(found.precision)[:, None] * found.decorrelate
    return whiten, whiten @ law.cov


class Unscented(SigmaPoints):
    """The unscented filter and smoother, on 2n + 1 points.

    The defaults of `alpha` and `beta` give the original rule, with weight `kappa / (n + kappa)` at the
    centre. Others give the scaled form.
    """

    kappa: float = eqx.field(static=True, default=1.0, converter=float)
    alpha: float = eqx.field(static=True, default=1.0, converter=float)
    beta: float = eqx.field(static=True, default=0.0, converter=float)

    def _linearise(self, law: Law, around: Gaussian, angles: tuple[int, ...]) -> Affine:
        """The weights multiply the rounding of the values by 1 / alpha².

        Where that shows in float64, the points are spread wider. The rule then differs by terms in
        alpha² times the function's curvature, which is slight on so fine a scale.
        """
        size = len(around.mean)
        close = regression(self._rule(size), law, around, angles)
        if abs(self.alpha) >= _WIDER_ALPHA:
            return close.law
        if around.mean.dtype == jnp.float64:
            wider = changed(self, alpha=_WIDER_ALPHA)._rule(size)
            is_rough = close.rounding > OF_A_DEVIATION**2
            close = rarely(is_rough, lambda: regression(wider, law, around, angles), close)
        offset = jnp.where(close.rounding > OF_A_DEVIATION, jnp.nan, close.law.offset)
        return close.law._replace(offset=offset)

    def _rule(self, size: int) -> Points:
        spread = self.alpha**2 * (size + self.kappa)
        if not spread > 0:
            raise ValueError(f"kappa must be above -{size} for {size} states, and alpha not zero")
        axes = spread**0.5 * np.eye(size)
        weights = np.append(1 - size / spread, np.full(2 * size, 0.5 / spread))
        extra = np.eye(2 * size + 1)[0] * (1 - self.alpha**2 + self.beta)
        return Points(np.vstack([np.zeros(size), axes, -axes]), weights, weights + extra)


class Cubature(SigmaPoints):
    """The cubature filter and smoother, on 2n points of equal weight."""

    def _rule(self, size: int) -> Points:
        points, weights = cubature(size)
        return Points(points, weights, weights)


class GaussHermite(SigmaPoints):
    """Gauss-Hermite quadrature, on `order` to the power n points; exact to degree 2 `order` - 1."""

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 3) -> None:
        self.order = checks.as_count("order", order, 2)

    def _rule(self, size: int) -> Points:
        if self.order**size > _MAX_POINTS:
            raise ValueError(
                f"order {self.order} in {size} dimensions needs over {_MAX_POINTS:,} points; use Cubature"
            )
        points, weights = gauss_hermite(self.order, size)
        return Points(points, weights, weights)
