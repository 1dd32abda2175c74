"""Small models of one series."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jaxtyping import PRNGKeyArray

from .._linear.classical import LinearGaussian
from .._nonlinear.models import NonlinearGaussian
from .._particle.state_space import StateSpace
from .._pytrees.parameters import Numbers, TimeVarying


def as_state_space(parts: eqx.Module) -> StateSpace:
    """The model of a module whose methods have the names of the arguments of `StateSpace`."""
    names = (
        "sample_initial",
        "sample_transition",
        "log_likelihood",
        "sample_observation",
        "log_transition",
        "log_initial",
    )
    return StateSpace(**{name: getattr(parts, name) for name in names if hasattr(parts, name)})


class _Volatility(eqx.Module):
    mean: Array
    persistence: Array
    noise: Array

    def _spread(self) -> Array:
        return self.noise / jnp.sqrt(1 - self.persistence**2)

    def _next(self, x: Array) -> Array:
        return self.mean + self.persistence * (x - self.mean)

    def sample_initial(self, key: PRNGKeyArray) -> Array:
        return self.mean + self._spread() * jax.random.normal(key, (1,), self.mean.dtype)

    def sample_transition(self, key: PRNGKeyArray, x: Array, u: None) -> Array:
        return self._next(x) + self.noise * jax.random.normal(key, (1,), x.dtype)

    def sample_observation(self, key: PRNGKeyArray, x: Array, u: None) -> Array:
        return jnp.exp(x / 2) * jax.random.normal(key, (1,), x.dtype)

    def log_likelihood(self, x: Array, y: Array, u: None) -> Array:
        return -0.5 * (float(np.log(2 * np.pi)) + x[0] + y[0] ** 2 * jnp.exp(-x[0]))

    def log_transition(self, x: Array, following: Array, u: None) -> Array:
        return norm.logpdf(following, self._next(x), self.noise)

    def log_initial(self, x: Array) -> Array:
        return norm.logpdf(x, self.mean, self._spread())


def stochastic_volatility(
    mean: Numbers = -1.0, persistence: Numbers = 0.95, noise: Numbers = 0.3
) -> StateSpace:
    """y ~ N(0, exp(x)), where x is a stationary autoregression; `noise` is a standard deviation."""
    return as_state_space(_Volatility(*(jnp.asarray(x, float) for x in (mean, persistence, noise))))


def driven_linear(observation_noise: float = 1.0, steps: int = 500) -> LinearGaussian:
    """Example 1 of §3.4 of Abbassi's thesis: a scalar system with sinusoidal offsets."""
    phase = np.pi * np.arange(steps + 1) / steps
    offsets = {
        "transition_offset": TimeVarying(np.cos(10 * phase[1:])),
        "observation_offset": TimeVarying(np.sin(5 * phase[:-1])),
    }
    return LinearGaussian(0.5, 0.25, 2, observation_noise**2, 0, 1, **offsets)  # pyright: ignore[reportArgumentType]


class _Exponential(eqx.Module):
    state_rate: Array
    observation_rate: Array

    def sample_initial(self, key: PRNGKeyArray) -> Array:
        return jax.random.normal(key, (1,))

    def sample_transition(self, key: PRNGKeyArray, x: Array, u: None) -> Array:
        return 0.5 * x + jax.random.exponential(key) / self.state_rate

    def sample_observation(self, key: PRNGKeyArray, x: Array, u: None) -> Array:
        return 2 * x + jax.random.exponential(key) / self.observation_rate

    def log_likelihood(self, x: Array, y: Array, u: None) -> Array:
        return jax.scipy.stats.expon.logpdf(y - 2 * x, scale=1 / self.observation_rate)


def exponential_noise(
    state_rate: float = 0.5, observation_rate: float = 1.0
) -> tuple[StateSpace, LinearGaussian]:
    """Example 2 of §3.4 of the thesis: a linear system with exponential noises, and its Gaussian twin."""
    w, v = 1 / state_rate, 1 / observation_rate
    twin = LinearGaussian(0.5, w**2, 2, v**2, 0, 1, transition_offset=w, observation_offset=v)
    law = _Exponential(jnp.asarray(state_rate, float), jnp.asarray(observation_rate, float))
    return as_state_space(law), twin


def coast(x: Array, u: Array | None) -> Array:
    return jnp.concatenate([x[:2] + x[2:], x[2:]])


def polar(x: Array, u: Array | None) -> Array:
    return jnp.stack([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])])


def range_and_bearing(
    start: Numbers = (100.0, 50.0, 0.5, 1.0),
    acceleration: float = 0.02,
    noise: Numbers = (1.0, 0.01),
) -> NonlinearGaussian:
    """A target of nearly constant velocity in the plane, seen from the origin.

    The state is (position, velocity). `acceleration` and `noise` are standard deviations.
    """
    shocks = acceleration**2 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    measure = jnp.diag(jnp.asarray(noise) ** 2)
    first = np.diag([4, 4, 0.01, 0.01])
    return NonlinearGaussian(coast, shocks, polar, measure, start, first, observation_angles=(1,))
