"""Laws of an observation given the current regime alone."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.model import Extent, Parameterised
from .._contracts.series import Observation
from .._numerics.algebra import Pivots, pivots, root, safe_log, symmetric
from .._numerics.control import each, rarely
from .._numerics.gaussian import LOG_2PI, Gaussian
from .._numerics.weights import pick, row
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Parameter, parameter, values_of
from .._runtime.user_code import invoke


class Emitted(NamedTuple):
    """For each regime: the log-density of y, and its predicted moments if the emission has them."""

    log_density: Float[Array, " K"]
    expected: Gaussian | None
    memory: PyTree = None


class Emission(Parameterised):
    """The law of y[t] given the regime. Subclass it to write your own.

    Only `log_density` is required. `simulate` needs `sample`, and forecasts of y need `moments`.
    """

    @abc.abstractmethod
    def log_density(self, y: Observation) -> Float[Array, " K"]:
        """The log-density of the observed entries of `y.value` under each regime.

        Its value is ignored at a step where no entry is observed.
        """

    def sample(
        self, key: PRNGKeyArray, regime: Int[Array, ""], u: Float[Array, " nu"] | None
    ) -> Float[Array, " ny"]:
        """One observation; `u` is the step's input."""
        raise ValueError(f"emission {type(self).__name__} cannot simulate: it has no sample method")

    def moments(self, u: Float[Array, " nu"] | None) -> tuple[Array, Array] | None:
        """The means (K, ny) and covariances (K, ny, ny) of y."""
        return None

    @property
    def _sizes(self) -> dict[str, int]:
        """`K` and `ny`, where the parameters fix them."""
        return checks.check_shapes(self)

    def _check_data(self, y: AnyArray) -> None:
        """Refuse observations that are outside the domain."""

    def _sized(self, extent: Extent) -> Self:
        return self

    def _start(self) -> PyTree:
        """What the emission remembers of the past, before any observation."""
        return None

    def _observe(self, memory: PyTree, y: Observation) -> Emitted:
        moments = invoke(self.moments, y.input)
        density = jnp.where(y.observed.any(), invoke(self.log_density, y), 0).astype(y.value.dtype)
        return Emitted(density, None if moments is None else Gaussian(*moments))

    def _mix(self, memory: PyTree, weights: Callable[[], Array]) -> PyTree:
        """Carry the memory over a transition; `weights()[i, j]` is P(r[t] = i | r[t+1] = j)."""
        return memory

    def _draw(self, memory: PyTree, key: PRNGKeyArray, regime: Array, u: Array | None) -> Array:
        return invoke(self.sample, key, regime, u)


class GaussianEmission(Emission):
    """y ~ N(mean[r], cov[r]), with shapes (K, ny) and (K, ny, ny). `cov` must be invertible."""

    mean: Float[Array, "*batch K ny"] = parameter("K", "ny")
    cov: Float[Array, "*batch K ny ny"] = parameter("K", "ny", "ny", kind="cov")

    def __init__(self, mean: Parameter, cov: Parameter) -> None:
        self._assign(mean=mean, cov=cov)
        self._check_shapes()
        check_invertible("cov", self.cov)

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        return gaussian_log_density(y.value - self.mean, self.cov, y.observed)

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        white = jax.random.normal(key, self.mean.shape[1:], self.mean.dtype)
        return row(self.mean, regime) + row(jax.vmap(root)(self.cov), regime) @ white

    def moments(self, u: Array | None) -> tuple[Array, Array]:
        return self.mean, self.cov


class CategoricalEmission(Emission):
    """y is one of the symbols 0, ..., M - 1, with probabilities `probs[r]`, of shape (K, M)."""

    probs: Float[Array, "*batch K M"] = parameter("K", "M", kind="stochastic")

    def __init__(self, probs: Parameter) -> None:
        self._assign(probs=probs)

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        symbol = y.value[0].astype(jnp.int32)
        valid = (symbol == y.value[0]) & (symbol >= 0) & (symbol < self.probs.shape[1])
        return jnp.where(valid, row(safe_log(self.probs).T, symbol), -jnp.inf)

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        return pick(row(self.probs, regime), jax.random.uniform(key, (), self.probs.dtype))[None]

    @property
    def _sizes(self) -> dict[str, int]:
        return super()._sizes | {"ny": 1}

    def _check_data(self, y: AnyArray) -> None:
        check_symbols(y, values_of(self.probs).shape[-1])


class PoissonEmission(Emission):
    """The entries of y are independent counts with means `rate[r]`, of shape (K, ny)."""

    rate: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="positive")

    def __init__(self, rate: Parameter) -> None:
        self._assign(rate=rate)

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        valid = (y.value >= 0) & (y.value == jnp.floor(y.value))
        terms = poisson_log_density(jnp.where(valid, y.value, 0), self.rate)
        return jnp.where(y.observed, jnp.where(valid, terms, -jnp.inf), 0).sum(axis=1)

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        return jax.random.poisson(key, row(self.rate, regime), dtype=jnp.int32)

    def moments(self, u: Array | None) -> tuple[Array, Array]:
        return self.rate, jax.vmap(jnp.diag)(self.rate)

    def _check_data(self, y: AnyArray) -> None:
        check_symbols(y, None)


def gaussian_log_density(error: Array, cov: Array, observed: Array) -> Float[Array, " K"]:
    """Of the observed entries of each regime's error. A singular covariance gives NaN."""

    def one(error: Array, found: Pivots, wanted: Array) -> Array:
        variance = jnp.where(wanted, jnp.where(found.used, found.variance, jnp.nan), 1)
        constant = (wanted * LOG_2PI + jnp.log(variance)).sum()
        return -0.5 * (constant + ((found.decorrelate @ error) ** 2 * found.precision).sum())

    def given(wanted: Array) -> Array:
        return each(lambda e, c: one(e, pivots(symmetric(c), wanted), wanted))(error, cov)

    # The whole covariance is factorised once for the series; only a partial gap needs more.
    whole = given(jnp.ones(len(observed), bool))
    if len(observed) == 1:
        return whole
    return rarely(observed.any() & ~observed.all(), lambda: given(observed), whole)


def poisson_log_density(count: Array, rate: Array) -> Array:
    """As the deviance from the count, so that no terms of the size of the count cancel."""
    safe = jnp.maximum(count, 1)
    excess = (rate - count) / safe
    near = (abs(excess) < 0.5) & (count > 0)
    log_ratio = jnp.where(
        near, jnp.log1p(jnp.where(near, excess, 0)), jnp.log(rate) - jnp.log(safe)
    )
    # The log-density at a rate equal to the count; for a large one, by Stirling's series.
    small, inverse = jnp.minimum(safe, 30), 1 / safe
    series = inverse * (
        1 / 12 - inverse**2 * (1 / 360 - inverse**2 * (1 / 1260 - inverse**2 / 1680))
    )
    peak = jnp.where(
        count < 30,
        small * jnp.log(small) - small - gammaln(small + 1),
        -0.5 * (LOG_2PI + jnp.log(safe)) - series,
    )
    return count * log_ratio - (rate - count) + jnp.where(count > 0, peak, 0)


def check_invertible(name: str, cov: Array) -> None:
    if checks.is_concrete(cov):
        values = np.asarray(values_of(cov))
        spread = np.sqrt(abs(np.diagonal(values, axis1=-2, axis2=-1)))
        spread = np.where(spread > 0, spread, 1)
        least = np.linalg.eigvalsh(values / spread[..., None] / spread[..., None, :])[..., 0]
        if (bad := least <= np.finfo(values.dtype).eps ** (5 / 6)).any():
            raise ValueError(f"{name} is singular{checks.first_index(bad)}; it must be invertible")


def check_symbols(y: AnyArray, count: int | None) -> None:
    y = np.asarray(y, float)
    if (bad := (y < 0) | (y >= (count or np.inf)) | (y > np.floor(y))).any():
        domain = f"whole symbols from 0 to {count - 1}" if count else "whole counts of 0 or more"
        raise ValueError(f"y must hold {domain}, but holds {y[bad][0]:g}{checks.first_index(bad)}")
