"""Gaussian observations that stand in for the real ones, so that Kalman's steps serve."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._contracts.series import Observation
from .._linear.classical import LinearGaussian
from .._linear.structure import Structure, Structured
from .._numerics.algebra import inverse_where
from .._numerics.gaussian import LOG_2PI
from .._numerics.quadrature import gauss_hermite
from .._numerics.weights import normalise
from .._pytrees.parameters import TimeVarying, changed
from .families import Family, in_domain, log_densities
from .model import Generalized

_POINTS, _NEWTON_STEPS = 16, 12


class Sites(NamedTuple):
    """A value of NaN is a missing one."""

    value: Float[Array, "*T ny"]
    variance: Float[Array, "*T ny"]

    @staticmethod
    def around(law: Family, y: Observation, signal: Array, safe: bool) -> "Sites":
        """With the slope of the log-density at this signal, and its curvature unless `safe`."""
        value = in_domain(law, y)
        (slope, weight), least = law.slope_and_weight(value, signal), law.safe_weight(value, signal)
        weight = least if safe else weight if law.is_concave else jnp.maximum(weight, 1e-3 * least)
        pull = law.pull(value, signal)
        slope, weight = slope + pull, weight + abs(pull)
        tells = y.observed & (weight > 0)
        variance = jnp.where(tells, inverse_where(tells, weight), law.unit() ** 2)
        return Sites(jnp.where(tells, signal + slope * variance, jnp.nan), variance)

    @staticmethod
    def matching(
        law: Family, y: Observation, mean: Array, variance: Array
    ) -> tuple["Sites", Array]:
        """Those that give a Gaussian signal the moments that y does; also the log-density of each entry."""
        shift, narrowed, evidence = _tilted(law, y, mean, variance)
        # An outlier may widen the law, which no Gaussian observation does.
        precision = jnp.maximum(1 / narrowed - 1 / variance, 1e-4 / variance)
        value = mean + shift * (1 + 1 / (precision * variance))
        noise = jnp.where(y.observed, 1 / precision, law.unit() ** 2)
        return Sites(jnp.where(y.observed, value, jnp.nan), noise), evidence

    def log_densities(self, signal: Array, spread: Array | float = 0) -> Array:
        """Given a signal with this mean and variance."""
        seen, variance = ~jnp.isnan(self.value), self.variance + spread
        error = jnp.where(seen, self.value, 0) - signal
        return jnp.where(seen, -0.5 * (LOG_2PI + jnp.log(variance) + error**2 / variance), 0)


def _tilted(
    law: Family, y: Observation, mean: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """By quadrature on two sets of points, since the posterior may have two modes.

    One lies about the mode that is reached from the prior, and one about that reached from y.
    """
    value = in_domain(law, y)

    def climb(signal: Array, _: None) -> tuple[Array, None]:
        slope = law.slope_and_weight(value, signal)[0] - (signal - mean) / variance
        step = slope / (law.safe_weight(value, signal) + 1 / variance)
        return signal + step.clip(-law.longest_step(), law.longest_step()), None

    modes = lax.scan(
        climb, jnp.stack([mean, jnp.asarray(law.guess(value, law.base))]), length=_NEWTON_STEPS
    )[0]
    widths = lax.rsqrt(law.safe_weight(value, modes) + 1 / variance) * np.array(
        [[1], [1 if law.is_concave else 2]], mean.dtype
    )
    points, weights = (jnp.asarray(x, mean.dtype) for x in gauss_hermite(_POINTS, 1))
    signals = (modes[:, None] + points * widths[:, None]).reshape(-1, len(mean))
    proposal = normalise(
        -0.5 * ((signals - modes[:, None]) / widths[:, None]) ** 2 - jnp.log(widths)[:, None],
        axis=0,
    )[1]
    prior = -0.5 * ((signals - mean) ** 2 / variance + jnp.log(variance))
    shares, evidence = normalise(
        jnp.tile(jnp.log(weights), 2)[:, None] + prior + log_densities(law, y, signals) - proposal,
        axis=0,
    )
    shift = (shares * (signals - mean)).sum(axis=0)
    variance_of_signal = (shares * (signals - mean - shift) ** 2).sum(axis=0)
    return (shift, variance_of_signal, jnp.where(y.observed, evidence, 0))


def with_noise(model: Generalized, variance: Array | TimeVarying) -> LinearGaussian:
    """The linear model that observes the sites."""
    linear = cast(LinearGaussian, model.linear_model)
    linear = linear if isinstance(linear, Structured) else Structure().applied(linear)
    cov = jax.tree.map(lambda x: x[..., None] * jnp.eye(x.shape[-1], dtype=x.dtype), variance)
    return changed(
        linear, observation_cov=cov, structure=linear.structure._replace(independent_sensors=True)
    )
