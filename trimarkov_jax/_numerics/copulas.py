"""Copulas of two values, each given by Kendall's τ.

The Archimedean ones serve a negative τ by reflecting the first value.
"""

import abc

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .densities import student_log_density
from .distributions import (
    Tails,
    bisected,
    normal_quantile,
    normal_tails,
    student_quantile,
    student_tails,
)


class Copula(abc.ABC):
    """Its arguments are scores: `score` of each value's tails, which is costly and so is computed once."""

    def __init__(self, tau: Array, dof: Array | None) -> None:
        self.tau, self.dof = tau, dof

    @abc.abstractmethod
    def score(self, point: Tails) -> Tails | Array: ...

    @abc.abstractmethod
    def log_density(self, first: Tails | Array, second: Tails | Array) -> Array: ...

    @abc.abstractmethod
    def draw(self, first: Tails | Array, chance: Tails) -> Tails:
        """The second value, at this probability of its law given the first."""


class Elliptical(Copula):
    """The Gaussian copula, or with `dof` Student's."""

    def score(self, point: Tails) -> Array:
        return normal_quantile(point) if self.dof is None else student_quantile(point, self.dof)

    def _given(self, first: Tails | Array) -> tuple[Array, Array]:
        """The centre and the squared scale of the second score."""
        assert not isinstance(first, Tails)
        angle = np.pi / 2 * self.tau
        widening = 1 if self.dof is None else (self.dof + first**2) / (self.dof + 1)
        return jnp.sin(angle) * first, jnp.cos(angle) ** 2 * widening

    def log_density(self, first: Tails | Array, second: Tails | Array) -> Array:
        assert not isinstance(second, Tails)
        centre, variance = self._given(first)
        squares = (second - centre) ** 2 / variance
        if self.dof is None:
            return 0.5 * (second**2 - squares - jnp.log(variance))
        own = student_log_density(squares, self.dof + 1) - 0.5 * jnp.log(variance)
        return own - student_log_density(second**2, self.dof)

    def draw(self, first: Tails | Array, chance: Tails) -> Tails:
        centre, variance = self._given(first)
        if self.dof is None:
            return normal_tails(centre + jnp.sqrt(variance) * normal_quantile(chance))
        error = student_quantile(chance, self.dof + 1)
        return student_tails(centre + jnp.sqrt(variance) * error, self.dof)


class Archimedean(Copula):
    def score(self, point: Tails) -> Tails:
        return point

    @property
    def _strength(self) -> Array:
        """|τ|, just off zero, where the formulas have only a limit."""
        size = jnp.where(self.tau < 0, -self.tau, self.tau)
        return size + lax.stop_gradient(
            jnp.maximum(float(jnp.finfo(size.dtype).eps) ** 0.5 - size, 0)
        )

    def log_density(self, first: Tails | Array, second: Tails | Array) -> Array:
        assert isinstance(first, Tails) and isinstance(second, Tails)
        return self._log_density(first.flipped(self.tau < 0), second)

    def draw(self, first: Tails | Array, chance: Tails) -> Tails:
        assert isinstance(first, Tails)
        return self._draw(first.flipped(self.tau < 0), chance)

    @abc.abstractmethod
    def _log_density(self, u: Tails, v: Tails) -> Array: ...

    @abc.abstractmethod
    def _draw(self, u: Tails, chance: Tails) -> Tails: ...


def _from_log(logs: Array) -> Tails:
    return Tails(logs, jnp.log(-jnp.expm1(logs)))


class Clayton(Archimedean):
    """Low values come together."""

    @property
    def _theta(self) -> Array:
        return 2 * self._strength / (1 - self._strength)

    def _log_density(self, u: Tails, v: Tails) -> Array:
        theta, a, b = self._theta, -u.lower, -v.lower
        high, low = theta * jnp.where(a > b, a, b), theta * jnp.where(a > b, b, a)
        total = high + jnp.log1p(-jnp.exp(low - high) * jnp.expm1(-low))  # of u^-θ + v^-θ - 1
        return jnp.log1p(theta) + (1 + theta) * (a + b) - (2 + 1 / theta) * total

    def _draw(self, u: Tails, chance: Tails) -> Tails:
        theta = self._theta
        excess = jnp.log(jnp.expm1(-theta / (1 + theta) * chance.lower)) - theta * u.lower
        return _from_log(-jnp.logaddexp(0, excess) / theta)


class Gumbel(Archimedean):
    """High values come together."""

    @staticmethod
    def _log_log(u: Tails) -> Array:
        """log(-log u), which near one is log(1 - u)."""
        is_near = u.upper < np.log(jnp.finfo(u.upper.dtype).eps)
        return jnp.where(is_near, u.upper, jnp.log(jnp.where(is_near, 1, -u.lower)))

    def _parts(self, log_a: Array, log_b: Array) -> tuple[Array, Array]:
        """θ, and the logarithm of (a^θ + b^θ)^(1/θ)."""
        theta = 1 / (1 - self._strength)
        return theta, jnp.logaddexp(theta * log_a, theta * log_b) / theta

    def _log_density(self, u: Tails, v: Tails) -> Array:
        log_a, log_b = self._log_log(u), self._log_log(v)
        theta, logs = self._parts(log_a, log_b)
        shares = (theta - 1) * (log_a + log_b - 2 * logs)
        return (
            shares - u.lower - v.lower - jnp.exp(logs) + jnp.log(jnp.exp(logs) + theta - 1) - logs
        )

    def _draw(self, u: Tails, chance: Tails) -> Tails:
        log_a, a, target = self._log_log(u), -u.lower, chance.lower

        def is_past(log_b: Array) -> Array:
            theta, logs = self._parts(log_a, log_b)
            return a - jnp.exp(logs) + (theta - 1) * (log_a - logs) < target

        ends = jnp.zeros_like(a + target + self.tau)
        return _from_log(-jnp.exp(bisected(is_past, ends - 60, ends + 7)))


class Frank(Archimedean):
    """Neither tail is special."""

    @property
    def _theta(self) -> Array:
        """By Newton's method from below, since τ is concave in θ."""
        nodes, weights = (x.astype(self.tau.dtype) for x in np.polynomial.legendre.leggauss(48))

        def excess(half: Array) -> Array:
            """x coth x - 1, which cancels for a small x."""
            square, large = half**2, jnp.maximum(half, 0.1)
            series = square / 3 * (1 - square / 15 * (1 - square * (2 / 21 - square / 105)))
            return jnp.where(half < 0.1, series, large / jnp.tanh(large) - 1)

        def step(theta: Array, _: None) -> tuple[Array, None]:
            tau = 2 * excess(theta[..., None] * (nodes + 1) / 4) @ weights / theta
            slope = 4 * excess(theta / 2) / theta**2 - 2 * tau / theta
            return theta + (self._strength - tau) / slope, None

        first = jnp.maximum(9 * self._strength, 2 / (1 - self._strength) - 2)
        return lax.scan(step, first, length=8)[0]

    def _log_density(self, u: Tails, v: Tails) -> Array:
        theta, a, (b, rest) = self._theta, jnp.exp(u.lower), jnp.exp(jnp.stack(v))
        low = jnp.where(a < b, a, b)
        terms = jnp.exp(theta * (low - a)) * jnp.expm1(-theta * b)
        terms += jnp.exp(theta * (low - b)) * jnp.expm1(-theta * rest)
        return jnp.log(-theta * jnp.expm1(-theta) / terms**2) - theta * (a + b - 2 * low)

    def _draw(self, u: Tails, chance: Tails) -> Tails:
        theta = self._theta

        def lower(*logs: Array) -> Array:
            u, chance, rest = map(jnp.exp, logs)
            divisor = chance * jnp.exp(-theta) + rest * jnp.exp(-theta * u)
            odds = -chance * jnp.expm1(-theta) / divisor
            return jnp.log(jnp.log1p(odds) / theta)

        return Tails(lower(u.lower, *chance), lower(u.upper, *chance[::-1]))


COPULAS: dict[str, type[Copula]] = {
    "gaussian": Elliptical,
    "student": Elliptical,
    "clayton": Clayton,
    "gumbel": Gumbel,
    "frank": Frank,
}
