"""Further laws of an observation. Parameters have shape (K, ny) unless they say otherwise."""

import abc
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._contracts.noise import Noise, first_values
from .._contracts.series import Observation
from .._numerics import densities
from .._numerics.algebra import inverse_where, root, safe_log
from .._numerics.gaussian import LOG_2PI
from .._numerics.weights import row
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Parameter, TimeVarying, changed, map_leaves, parameter, values_of
from .._pytrees.residence import first_flagged
from .emissions import Emission, check_invertible, check_symbols, distances


class Entrywise(Emission):
    """The entries of y are independent given the regime, so a step costs K ny."""

    @abc.abstractmethod
    def _terms(self, value: Float[Array, " ny"]) -> Float[Array, "K ny"]:
        """The log-density of each entry, for values that are in the domain."""

    @abc.abstractmethod
    def _drawn(self, key: PRNGKeyArray) -> Array:
        """For an emission whose parameters are those of one regime, with no axis for it."""

    def _allows(self, value: Float[Array, " ny"]) -> Bool[Array, " ny"] | bool:
        return True

    def _means_and_variances(self) -> tuple[Array, Array] | None:
        return None

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        valid = y.observed & self._allows(y.value)
        terms = self._terms(jnp.where(valid, y.value, self._stand_in))
        return jnp.where(y.observed, jnp.where(valid, terms, -jnp.inf), 0).sum(axis=1)

    @property
    def _stand_in(self) -> float:
        """A value of the domain, so that a gap has a finite gradient."""
        return 0

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        own = map_leaves(lambda x: row(x.value, regime) if "K" in (x.axes or ()) else x.value, self)
        return own._drawn(key)

    def moments(self, u: Array | None) -> tuple[Array, Array] | None:
        found = self._means_and_variances()
        return found and (found[0], jax.vmap(jnp.diag)(found[1]))


class DiagonalGaussianEmission(Entrywise):
    """Independent Gaussian entries, in time linear in their number, with gaps too."""

    mean: Float[Array, "*batch K ny"] = parameter("K", "ny")
    variance: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="positive")

    def __init__(self, mean: Parameter, variance: Parameter) -> None:
        self._assign(mean=mean, variance=variance)

    def _terms(self, value: Array) -> Array:
        return -0.5 * (
            LOG_2PI + jnp.log(self.variance) + (value - self.mean) ** 2 * (1 / self.variance)
        )

    def _drawn(self, key: PRNGKeyArray) -> Array:
        white = jax.random.normal(key, self.mean.shape, self.mean.dtype)
        return self.mean + jnp.sqrt(self.variance) * white

    def _means_and_variances(self) -> tuple[Array, Array]:
        return self.mean, self.variance

    def _shifted(self, effect: Array) -> Self:
        return changed(self, mean=self.mean + effect)

    def _noise(self) -> Noise:
        return Noise.of(first_values(self)["variance"].min(axis=-2))


class GammaEmission(Entrywise):
    """Independent positive entries, with the variance mean² / shape."""

    mean: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="rate")
    shape: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="rate")

    def __init__(self, mean: Parameter, shape: Parameter) -> None:
        self._assign(mean=mean, shape=shape)

    def _terms(self, value: Array) -> Array:
        return densities.gamma_log_density(value, self.mean, self.shape)

    def _allows(self, value: Array) -> Array:
        return value > 0

    @property
    def _stand_in(self) -> float:
        return 1

    def _drawn(self, key: PRNGKeyArray) -> Array:
        return densities.draw_gamma(key, self.mean, self.shape)

    def _means_and_variances(self) -> tuple[Array, Array]:
        return self.mean, self.mean**2 / self.shape

    def _shifted(self, effect: Array) -> Self:
        return changed(self, mean=self.mean * jnp.exp(effect))

    def _check_data(self, y: AnyArray) -> None:
        check_positive(y)


class ZeroGammaEmission(Entrywise):
    """Independent entries that are zero with `zero_probability`, and otherwise gamma, as rainfall is.

    `mean` and `shape` are those of the positive values.
    """

    zero_probability: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="fraction")
    mean: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="rate")
    shape: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="rate")

    def __init__(self, zero_probability: Parameter, mean: Parameter, shape: Parameter) -> None:
        self._assign(zero_probability=zero_probability, mean=mean, shape=shape)

    def _terms(self, value: Array) -> Array:
        wet = densities.gamma_log_density(jnp.where(value > 0, value, 1), self.mean, self.shape)
        zero = self.zero_probability
        return jnp.where(value > 0, safe_log(1 - zero) + wet, safe_log(zero))

    def _allows(self, value: Array) -> Array:
        return value >= 0

    def _drawn(self, key: PRNGKeyArray) -> Array:
        for_zero, for_size = jax.random.split(key)
        chance = jax.random.uniform(for_zero, self.mean.shape, self.mean.dtype)
        size = densities.draw_gamma(for_size, self.mean, self.shape)
        return (chance >= self.zero_probability) * size

    def _means_and_variances(self) -> tuple[Array, Array]:
        mean = (1 - self.zero_probability) * self.mean
        return mean, mean * self.mean * (1 / self.shape + self.zero_probability)

    def _shifted(self, effect: Array) -> Self:
        return changed(self, mean=self.mean * jnp.exp(effect))

    def _check_data(self, y: AnyArray) -> None:
        if found := first_flagged(_compared, y, "less", 0):
            raise ValueError(f"y must not be negative, but holds {found}")


class NegativeBinomialEmission(Entrywise):
    """Independent counts, with the variance mean + mean² / size."""

    mean: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="rate")
    size: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="rate")

    def __init__(self, mean: Parameter, size: Parameter) -> None:
        self._assign(mean=mean, size=size)

    def _terms(self, value: Array) -> Array:
        return densities.negative_binomial_log_density(value, self.mean, self.size)

    def _allows(self, value: Array) -> Array:
        return densities.is_count(value)

    def _drawn(self, key: PRNGKeyArray) -> Array:
        return densities.draw_negative_binomial(key, self.mean, self.size)

    def _means_and_variances(self) -> tuple[Array, Array]:
        return self.mean, self.mean + self.mean**2 / self.size

    def _shifted(self, effect: Array) -> Self:
        return changed(self, mean=self.mean * jnp.exp(effect))

    def _check_data(self, y: AnyArray) -> None:
        check_symbols(y, None)


class BinomialEmission(Entrywise):
    """Independent numbers of successes. `trials` has shape (ny,), and may be `TimeVarying`."""

    trials: Float[Array, "*batch ny"] = parameter("ny", kind="fixed")
    probability: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="fraction")

    def __init__(self, trials: Parameter, probability: Parameter) -> None:
        self._assign(trials=trials, probability=probability)
        if checks.is_concrete(self.trials):
            check_symbols(values_of(self.trials), None, "trials")

    def _terms(self, value: Array) -> Array:
        return densities.binomial_log_density(
            value, self.trials - value, (self.probability, 1 - self.probability)
        )

    def _allows(self, value: Array) -> Array:
        return densities.is_count(value) & (value <= self.trials)

    def _drawn(self, key: PRNGKeyArray) -> Array:
        return jax.random.binomial(key, self.trials, self.probability, dtype=self.trials.dtype)

    def _means_and_variances(self) -> tuple[Array, Array]:
        mean = self.trials * self.probability
        return mean, mean * (1 - self.probability)

    def _shifted(self, effect: Array) -> Self:
        odds = safe_log(self.probability) - safe_log(1 - self.probability)
        return changed(self, probability=jax.nn.sigmoid(odds + effect))

    def _check_data(self, y: AnyArray) -> None:
        check_successes(y, self.trials)

    def _noise(self) -> Noise:
        return Noise.of(np.zeros(1))


class VonMisesEmission(Entrywise):
    """Independent angles in radians, with a density in proportion to exp(concentration cos(y - mean))."""

    mean: Float[Array, "*batch K ny"] = parameter("K", "ny")
    concentration: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="rate")

    def __init__(self, mean: Parameter, concentration: Parameter) -> None:
        self._assign(mean=mean, concentration=concentration)

    def _terms(self, value: Array) -> Array:
        distance = 2 * jnp.sin((value - self.mean) / 2) ** 2
        return -self.concentration * distance - jnp.log(i0e(self.concentration)) - LOG_2PI

    def _drawn(self, key: PRNGKeyArray) -> Array:
        angle = self.mean + densities.draw_von_mises(key, self.concentration)
        return jnp.arctan2(jnp.sin(angle), jnp.cos(angle))

    def _shifted(self, effect: Array) -> Self:
        return changed(self, mean=self.mean + effect)


class StudentEmission(Emission):
    """The multivariate t law: `mean` (K, ny), the scale matrix `cov` (K, ny, ny) and `dof` (K,).

    The covariance of y is cov dof / (dof - 2), and is infinite for a `dof` of 2 or less.
    """

    mean: Float[Array, "*batch K ny"] = parameter("K", "ny")
    cov: Float[Array, "*batch K ny ny"] = parameter("K", "ny", "ny", kind="cov")
    dof: Float[Array, "*batch K"] = parameter("K", kind="rate")

    def __init__(self, mean: Parameter, cov: Parameter, dof: Parameter) -> None:
        self._assign(mean=mean, cov=cov, dof=dof)
        self._check_shapes()
        check_invertible("cov", self.cov)

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        (constant, squares) = distances(y.value - self.mean, self.cov, y.observed)
        size = y.observed.sum(dtype=y.value.dtype)
        volume = 0.5 * (constant - size * LOG_2PI)
        return densities.student_log_density(squares, self.dof, size) - volume

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        for_white, for_scale = jax.random.split(key)
        white = jax.random.normal(for_white, self.mean.shape[1:], self.mean.dtype)
        half = row(self.dof, regime) / 2
        precision = densities.draw_gamma(for_scale, jnp.ones_like(half), half)
        noise = row(jax.vmap(root)(self.cov), regime) @ white
        return row(self.mean, regime) + noise * lax.rsqrt(precision)

    def moments(self, u: Array | None) -> tuple[Array, Array]:
        dof = self.dof[:, None, None]
        factor = jnp.where(dof > 2, dof * inverse_where(dof > 2, dof - 2), jnp.inf)
        return self.mean, jnp.where(self.cov == 0, 0, self.cov * factor)

    def _shifted(self, effect: Array) -> Self:
        return changed(self, mean=self.mean + effect)


def check_positive(y: AnyArray) -> None:
    if found := first_flagged(_compared, y, "less_equal", 0):
        raise ValueError(f"y must be positive, but holds {found}")


def check_successes(y: AnyArray, trials: Array | TimeVarying) -> None:
    """A count over the trials of its own step, but not over the most, is impossible under the model."""
    check_symbols(y, None)
    if checks.is_concrete(trials):
        most = float(np.max(np.asarray(values_of(trials))))
        if found := first_flagged(_compared, y, "greater", most):
            raise ValueError(f"y holds {found}, over the {most:g} trials")


def _compared(xp: ModuleType, y: AnyArray, comparison: str, bound: float) -> AnyArray:
    return getattr(xp, comparison)(y, bound)
