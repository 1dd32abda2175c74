"""The law of one entry of y given its signal."""

import abc
import math
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from .._contracts.series import Observation
from .._numerics import densities
from .._numerics.algebra import inverse_where
from .._pytrees.checks import AnyArray

_NEGLIGIBLE_COUNT = 1e-7


class Family(abc.ABC):
    """`base` is the exposure, the trials or the squared scale; `shape` the family's own parameter."""

    base_name: ClassVar[str] = "exposure"
    shape_name: ClassVar[str | None] = None
    is_concave: ClassVar[bool] = True
    """Whether the log-density is concave in the signal."""

    def __init__(self, base: Array, shape: Array) -> None:
        self.base, self.shape = base, shape

    @abc.abstractmethod
    def log_density(self, y: Array, signal: Array) -> Array: ...

    @abc.abstractmethod
    def slope_and_weight(self, y: Array, signal: Array) -> tuple[Array, Array]:
        """The first derivative of the log-density in the signal, and minus the second."""

    @abc.abstractmethod
    def moments(self, signal: Array) -> tuple[Array, Array]: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, signal: Array) -> Array: ...

    @staticmethod
    def guess(y: AnyArray, base: AnyArray) -> AnyArray:
        """A signal that explains y."""
        return _xp(y, base).log((y + 0.5) / base)

    def allows(self, y: Array) -> Array | bool:
        return densities.is_count(y)

    def safe_weight(self, y: Array, signal: Array) -> Array:
        """One with which a step toward the mode goes uphill."""
        return self.slope_and_weight(y, signal)[1]

    def potential(self, y: Array, signal: Array) -> Array:
        """The log-density less what is free of the signal. It is quicker, and keeps fewer digits."""
        return self.log_density(y, signal)

    def pull(self, y: Array, signal: Array) -> Array | float:
        """A slope that stops the signal once the edge of the support, where y lies, is all but sure.

        Without it, zeros alone would send the mode of a diffuse state to minus infinity.
        """
        return 0.0

    def longest_step(self) -> Array | float:
        return 2.0

    def unit(self) -> Array | float:
        """The size of a large change of the signal."""
        return 1.0


class Poisson(Family):
    def log_density(self, y: Array, signal: Array) -> Array:
        return densities.poisson_log_density(y, self.moments(signal)[0])

    def slope_and_weight(self, y: Array, signal: Array) -> tuple[Array, Array]:
        mean = self.moments(signal)[0]
        return y - mean, mean

    def potential(self, y: Array, signal: Array) -> Array:
        return y * signal - self.moments(signal)[0]

    def pull(self, y: Array, signal: Array) -> Array:
        return (y == 0) * _pull(self.moments(signal)[0])

    def moments(self, signal: Array) -> tuple[Array, Array]:
        limit = 0.4 * math.log(float(jnp.finfo(signal.dtype).max))
        mean = self.base * jnp.exp(signal.clip(-limit, limit))
        return mean, mean

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        rate = self.moments(signal)[0]
        return jax.random.poisson(key, rate, dtype=jnp.int32).astype(signal.dtype)


class NegativeBinomial(Poisson):
    shape_name: ClassVar[str | None] = "size"

    def log_density(self, y: Array, signal: Array) -> Array:
        return densities.negative_binomial_log_density(y, self.moments(signal)[0], self.shape)

    def slope_and_weight(self, y: Array, signal: Array) -> tuple[Array, Array]:
        mean = self.moments(signal)[0]
        share = self.shape / (mean + self.shape)
        return (y - mean) * share, (y + self.shape) * share * mean / (mean + self.shape)

    def potential(self, y: Array, signal: Array) -> Array:
        return y * signal - (y + self.shape) * jnp.log1p(self.moments(signal)[0] / self.shape)

    def moments(self, signal: Array) -> tuple[Array, Array]:
        mean = super().moments(signal)[0]
        return mean, mean + mean**2 / self.shape

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        mean = self.moments(signal)[0]
        return densities.draw_negative_binomial(key, mean, self.shape).astype(signal.dtype)


class Gamma(Poisson):
    shape_name: ClassVar[str | None] = "shape"

    def log_density(self, y: Array, signal: Array) -> Array:
        return densities.gamma_log_density(y, self.moments(signal)[0], self.shape)

    def slope_and_weight(self, y: Array, signal: Array) -> tuple[Array, Array]:
        weight = self.shape * y / self.moments(signal)[0]
        return weight - self.shape, weight

    def potential(self, y: Array, signal: Array) -> Array:
        return -self.shape * (signal + y / self.moments(signal)[0])

    def moments(self, signal: Array) -> tuple[Array, Array]:
        mean = super().moments(signal)[0]
        return mean, mean**2 / self.shape

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return densities.draw_gamma(key, self.moments(signal)[0], self.shape)

    @staticmethod
    def guess(y: AnyArray, base: AnyArray) -> AnyArray:
        return _xp(y, base).log(y / base)

    def allows(self, y: Array) -> Array:
        return y > 0

    def safe_weight(self, y: Array, signal: Array) -> Array:
        """A value near zero has almost no curvature, and would send a step far off."""
        return jnp.maximum(self.slope_and_weight(y, signal)[1], 0.1 * self.shape)


class Binomial(Family):
    base_name: ClassVar[str] = "trials"

    def log_density(self, y: Array, signal: Array) -> Array:
        return densities.binomial_log_density(
            y, self.base - y, (jax.nn.sigmoid(signal), jax.nn.sigmoid(-signal))
        )

    def slope_and_weight(self, y: Array, signal: Array) -> tuple[Array, Array]:
        slope = y * jax.nn.sigmoid(-signal) - (self.base - y) * jax.nn.sigmoid(signal)
        return slope, self.moments(signal)[1]

    def moments(self, signal: Array) -> tuple[Array, Array]:
        mean = self.base * jax.nn.sigmoid(signal)
        return mean, mean * jax.nn.sigmoid(-signal)

    def potential(self, y: Array, signal: Array) -> Array:
        return y * signal - self.base * jax.nn.softplus(signal)

    def pull(self, y: Array, signal: Array) -> Array:
        up, down = (_pull(self.base * jax.nn.sigmoid(x)) for x in (signal, -signal))
        return (self.base > 0) * ((y == 0) * up - (y == self.base) * down)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return jax.random.binomial(key, self.base, jax.nn.sigmoid(signal), dtype=signal.dtype)

    @staticmethod
    def guess(y: AnyArray, base: AnyArray) -> AnyArray:
        return _xp(y, base).log((y + 0.5) / (abs(base - y) + 0.5))

    def allows(self, y: Array) -> Array:
        return densities.is_count(y) & (y <= self.base)


class Student(Family):
    base_name: ClassVar[str] = "observation_cov"
    shape_name: ClassVar[str | None] = "dof"
    is_concave: ClassVar[bool] = False

    def log_density(self, y: Array, signal: Array) -> Array:
        squares = (y - signal) ** 2 / self.base
        return densities.student_log_density(squares, self.shape) - 0.5 * jnp.log(self.base)

    def slope_and_weight(self, y: Array, signal: Array) -> tuple[Array, Array]:
        weight, squares = self.safe_weight(y, signal), (y - signal) ** 2 / (self.shape * self.base)
        return weight * (y - signal), weight * (1 - squares) / (1 + squares)

    def safe_weight(self, y: Array, signal: Array) -> Array:
        return (self.shape + 1) / (self.shape * self.base + (y - signal) ** 2)

    def moments(self, signal: Array) -> tuple[Array, Array]:
        share = jnp.where(
            self.shape > 2, self.shape * inverse_where(self.shape > 2, self.shape - 2), jnp.inf
        )
        return signal, jnp.broadcast_to(self.base * share, signal.shape)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return signal + jnp.sqrt(self.base) * jax.random.t(
            key, self.shape, signal.shape, signal.dtype
        )

    @staticmethod
    def guess(y: AnyArray, base: AnyArray) -> AnyArray:
        return y

    def allows(self, y: Array) -> bool:
        return True

    def longest_step(self) -> float:
        return math.inf

    def unit(self) -> Array:
        return jnp.sqrt(self.base)


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negative-binomial": NegativeBinomial,
    "gamma": Gamma,
    "student": Student,
}


def _pull(mean: Array) -> Array:
    return _NEGLIGIBLE_COUNT**2 / (_NEGLIGIBLE_COUNT + mean)


def _xp(*arrays: AnyArray) -> ModuleType:
    return jnp if any(isinstance(x, Array) for x in arrays) else np


def in_domain(law: Family, y: Observation) -> Array:
    """y, with a value of the domain in place of one that is missing or outside it."""
    return jnp.where(y.observed & law.allows(y.value), y.value, jnp.minimum(jnp.ceil(law.base), 1))


def log_densities(law: Family, y: Observation, signal: Array) -> Array:
    """Zero for a missing entry."""
    terms = jnp.where(law.allows(y.value), law.log_density(in_domain(law, y), signal), -jnp.inf)
    return jnp.where(y.observed, terms, 0)
