"""Laws of an observation given the current regime alone."""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.model import Extent, Parameterised
from .._contracts.noise import Noise, first_values
from .._contracts.series import Observation
from .._numerics.algebra import Pivots, pivots, root, safe_log, symmetric
from .._numerics.control import each, rarely
from .._numerics.densities import is_count, poisson_log_density
from .._numerics.gaussian import LOG_2PI, Gaussian
from .._numerics.weights import pick, row
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Leaf, Parameter, changed, map_leaves, parameter, values_of
from .._pytrees.residence import first_flagged
from .._runtime.user_code import invoke

Out = TypeVar("Out")


class Emitted(NamedTuple):
    """For each regime: the log-density of y, and its predicted moments if the emission has them."""

    log_density: Float[Array, " K"]
    expected: Gaussian | None
    memory: PyTree = None


class Emission(Parameterised):
    """The law of y[t] given the regime. Subclass it to write your own.

    Only `log_density` is required. `simulate` needs `sample`, and forecasts of y need `moments`.
    In the package's own emissions, a parameter whose axis of regimes has length one is shared by all.
    """

    _shared_axis: ClassVar[str | None] = "K"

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

    @property
    def _input_dim(self) -> int | None:
        """A user's emission may read any inputs."""
        return 0 if "ny" in self._sizes else None

    @property
    def _has_memory(self) -> bool:
        return type(self)._start is not Emission._start

    @property
    def _hides_gaps(self) -> bool:
        """Whether its memory holds the whole law of a missing y, so that the likelihood stays exact."""
        return False

    def _taken(self, regimes: np.ndarray) -> Self:
        """With a component for each of these regimes, and nothing shared."""

        def take(leaf: Leaf) -> Array:
            if leaf.axes is None or leaf.axes[:1] != ("K",):
                return leaf.value
            axis = leaf.value.ndim - len(leaf.axes)
            if np.array_equal(
                index := regimes % leaf.value.shape[axis], np.arange(leaf.value.shape[axis])
            ):
                return leaf.value
            return jnp.take(leaf.value, index, axis)

        return map_leaves(take, self)

    def _for_regimes(self, count: int) -> Self:
        """As the filters use it."""
        return self._taken(np.arange(count))

    def _shifted(self, effect: Float[Array, "K ny"]) -> Self:
        """With its location moved, on the scale of its usual link."""
        raise NotImplementedError

    def _check_data(self, y: AnyArray) -> None:
        """Refuse observations that are outside the domain."""

    def _sized(self, extent: Extent) -> Self:
        return self

    def _start(self) -> PyTree:
        """What the emission remembers of the past, before any observation."""
        return None

    def _observe(self, memory: PyTree, y: Observation) -> Emitted:
        moments = invoke(self.moments, y.input)
        seen = y.observed[0] if len(y.observed) == 1 else y.observed.any()
        density = jnp.where(seen, invoke(self.log_density, y), 0).astype(y.value.dtype)
        return Emitted(density, None if moments is None else Gaussian(*moments))

    def _mix(self, memory: PyTree, weights: Callable[[], Array]) -> PyTree:
        """Carry the memory over a transition; `weights()[i, j]` is P(r[t] = i | r[t+1] = j)."""
        return memory

    def _draw(self, memory: PyTree, key: PRNGKeyArray, regime: Array, u: Array | None) -> Array:
        return invoke(self.sample, key, regime, u)


class GaussianEmission(Emission):
    """y ~ N(mean[r], cov[r]), with shapes (K, ny) and (K, ny, ny). `cov` must be invertible.

    One `cov` of shape (1, ny, ny) is tied: each further regime then costs time linear in ny.
    """

    mean: Float[Array, "*batch K ny"] = parameter("K", "ny")
    cov: Float[Array, "*batch K ny ny"] = parameter("K", "ny", "ny", kind="cov")

    def __init__(self, mean: Parameter, cov: Parameter) -> None:
        self._assign(mean=mean, cov=cov)
        self._check_shapes()
        check_invertible("cov", self.cov)

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        if len(self.cov) < len(self.mean):
            return tied_log_density(
                y.value - self.mean[0], self.mean - self.mean[0], self.cov[0], y.observed
            )
        return gaussian_log_density(y.value - self.mean, self.cov, y.observed)

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        white = jax.random.normal(key, self.mean.shape[1:], self.mean.dtype)
        return row(self.mean, regime) + row(jax.vmap(root)(self.cov), regime) @ white

    def moments(self, u: Array | None) -> tuple[Array, Array]:
        return self.mean, jnp.broadcast_to(self.cov, (len(self.mean), *self.cov.shape[1:]))

    def _for_regimes(self, count: int) -> Self:
        own = self._taken(np.arange(count))
        return changed(own, cov=self.cov) if self._is_tied else own

    @property
    def _is_tied(self) -> bool:
        return values_of(self.cov).shape[-3] == 1

    def _shifted(self, effect: Array) -> Self:
        return changed(self, mean=self.mean + effect)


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

    def _noise(self) -> Noise:
        return Noise.of(np.zeros(1))


class PoissonEmission(Emission):
    """The entries of y are independent counts with means `rate[r]`, of shape (K, ny)."""

    rate: Float[Array, "*batch K ny"] = parameter("K", "ny", kind="positive")

    def __init__(self, rate: Parameter) -> None:
        self._assign(rate=rate)

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        valid = is_count(y.value)
        terms = poisson_log_density(jnp.where(valid, y.value, 0), self.rate)
        return jnp.where(y.observed, jnp.where(valid, terms, -jnp.inf), 0).sum(axis=1)

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        return jax.random.poisson(key, row(self.rate, regime), dtype=jnp.int32)

    def moments(self, u: Array | None) -> tuple[Array, Array]:
        return self.rate, jax.vmap(jnp.diag)(self.rate)

    def _shifted(self, effect: Array) -> Self:
        return changed(self, rate=self.rate * jnp.exp(effect))

    def _check_data(self, y: AnyArray) -> None:
        check_symbols(y, None)

    def _noise(self) -> Noise:
        return Noise.of(first_values(self)["rate"].max(axis=-2) + 1)


class Distances(NamedTuple):
    """For each regime: log det(2π cov), and the squared standardised error, of the observed entries."""

    constant: Float[Array, " K"]
    squares: Float[Array, " K"]


def distances(
    error: Float[Array, "K ny"], cov: Float[Array, "K ny ny"], observed: Array
) -> Distances:
    """A singular covariance gives NaN."""
    if len(observed) == 1:
        variance = jnp.where(cov[:, 0, 0] > 0, cov[:, 0, 0], jnp.nan)
        return Distances(LOG_2PI + jnp.log(variance), error[:, 0] ** 2 * (1 / variance))

    def one(error: Array, cov: Array, wanted: Array) -> Distances:
        found = pivots(symmetric(cov), wanted)
        return Distances(
            _constant(found, wanted), ((found.decorrelate @ error) ** 2 * found.precision).sum()
        )

    return _with_gaps(lambda wanted: each(lambda e, c: one(e, c, wanted))(error, cov), observed)


def gaussian_log_density(error: Array, cov: Array, observed: Array) -> Float[Array, " K"]:
    """Of the observed entries of each regime's error."""
    constant, squares = distances(error, cov, observed)
    return -0.5 * (constant + squares)


def tied_log_density(
    error: Array, means: Float[Array, "K ny"], cov: Array, observed: Array
) -> Float[Array, " K"]:
    """The error is decorrelated once a step, and the means once for the series."""

    def given(wanted: Array) -> Array:
        found = pivots(symmetric(cov), wanted)
        white = found.decorrelate @ error - means @ found.decorrelate.T
        return -0.5 * (_constant(found, wanted) + white**2 @ found.precision)

    return _with_gaps(given, observed)


def _constant(found: Pivots, wanted: Array) -> Array:
    variance = jnp.where(wanted, jnp.where(found.used, found.variance, jnp.nan), 1)
    return (wanted * LOG_2PI + jnp.log(variance)).sum()


def _with_gaps(given: Callable[[Array], Out], observed: Array) -> Out:
    """The whole covariance is factorised once for the series; only a partial gap needs more."""
    whole = given(jnp.ones(len(observed), bool))
    if len(observed) == 1:
        return whole
    return rarely(observed.any() & ~observed.all(), lambda: given(observed), whole)


def check_invertible(name: str, cov: Array) -> None:
    if checks.is_concrete(cov):
        values = np.asarray(values_of(cov))
        spread = np.sqrt(abs(np.diagonal(values, axis1=-2, axis2=-1)))
        spread = np.where(spread > 0, spread, 1)
        least = np.linalg.eigvalsh(values / spread[..., None] / spread[..., None, :])[..., 0]
        if (bad := least <= np.finfo(values.dtype).eps ** (5 / 6)).any():
            raise ValueError(f"{name} is singular{checks.first_index(bad)}; it must be invertible")


def check_symbols(y: AnyArray, count: int | None, name: str = "y") -> None:
    if found := first_flagged(_is_no_symbol, y, count or np.inf):
        domain = f"whole symbols from 0 to {count - 1}" if count else "whole counts of 0 or more"
        raise ValueError(f"{name} must hold {domain}, but holds {found}")


def _is_no_symbol(xp: ModuleType, y: AnyArray, count: float) -> AnyArray:
    return (y < 0) | (y >= count) | (y > xp.floor(y))
