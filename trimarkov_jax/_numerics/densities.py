"""Log-densities of counts and of positive values, entry by entry.

All rest on the Poisson deviance (Loader, 2000), so that large counts keep their digits in float32.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray

from .gaussian import LOG_2PI


def poisson_log_density(count: Array, rate: Array) -> Array:
    """As the deviance from the count, so that no terms of the size of the count cancel."""
    safe = jnp.where(count > 0, count, 1)
    excess = (rate - count) / safe
    near = (abs(excess) < 0.5) & (count > 0)
    log_ratio = jnp.where(
        near, jnp.log1p(jnp.where(near, excess, 0)), jnp.log(rate) - jnp.log(safe)
    )
    # The log-density at a rate equal to the count; for a large one, by Stirling's series.
    small, inverse = jnp.minimum(safe, 30), 1 / jnp.maximum(safe, 30)
    series = inverse * (
        1 / 12 - inverse**2 * (1 / 360 - inverse**2 * (1 / 1260 - inverse**2 / 1680))
    )
    exact = small * jnp.log(small) - small - gammaln(small + 1)
    peak = jnp.where(count < 30, exact, -0.5 * (LOG_2PI + jnp.log(safe)) - series)
    return count * log_ratio - (rate - count) + jnp.where(count > 0, peak, 0)


def binomial_log_density(successes: Array, failures: Array, odds: tuple[Array, Array]) -> Array:
    """`odds` are the probabilities of a success and of a failure, each with its own digits."""
    trials, least = successes + failures, jnp.finfo(successes.dtype).tiny ** 0.5
    pairs = zip((successes, failures, trials), (*odds, 1), strict=True)
    first, second, both = (poisson_log_density(n, jnp.maximum(trials * p, least)) for n, p in pairs)
    impossible = ((odds[0] == 0) & (successes > 0)) | ((odds[1] == 0) & (failures > 0))
    return jnp.where(impossible, -jnp.inf, first + second - both)


def negative_binomial_log_density(count: Array, mean: Array, size: Array) -> Array:
    """The variance is mean + mean² / size."""
    odds = mean / (mean + size), size / (mean + size)
    count, size = jnp.broadcast_arrays(count, size)
    return binomial_log_density(count, size, odds) - jnp.log1p(count / size)


def gamma_log_density(value: Array, mean: Array, shape: Array) -> Array:
    return poisson_log_density(shape, shape * value / mean) + jnp.log(shape / value)


def student_log_density(squares: Array, dof: Array, size: Array | int = 1) -> Array:
    """Of `size` standardised entries, from their sum of squares."""
    half, top = dof / 2, (dof + size) / 2
    # Each gamma function is a Poisson density at its own mean, and powers that mostly cancel.
    ratio = poisson_log_density(half, half) - poisson_log_density(top, top)
    constant = ratio + (top - 1) * jnp.log1p(size / dof) - size / 2 * (1 + LOG_2PI)
    return constant - top * jnp.log1p(squares / dof)


def is_count(value: Array) -> Array:
    return (value >= 0) & (value == jnp.floor(value))


def draw_negative_binomial(key: PRNGKeyArray, mean: Array, size: Array) -> Array:
    for_rate, for_count = jax.random.split(key)
    return jax.random.poisson(for_count, draw_gamma(for_rate, mean, size), dtype=jnp.int32)


def draw_gamma(key: PRNGKeyArray, mean: Array, shape: Array) -> Array:
    mean, shape = jnp.broadcast_arrays(mean, shape)
    return jnp.maximum(
        mean / shape * jax.random.gamma(key, shape, dtype=mean.dtype), jnp.finfo(mean.dtype).tiny
    )


def draw_von_mises(key: PRNGKeyArray, concentration: Array) -> Array:
    """About zero, by Best and Fisher's rejection. Each try passes two times in three or more."""
    kappa = concentration.clip(1e-4, None)
    root = 1 + jnp.sqrt(1 + 4 * kappa**2)
    # This is (root - √(2 root)) / (2 kappa), with no cancellation.
    rho = 2 * kappa / (root + jnp.sqrt(2 * root))
    turn, test = jax.random.uniform(key, (2, 32, *kappa.shape), kappa.dtype)
    angle = 2 * jnp.arctan((1 - rho) / (1 + rho) * jnp.tan(jnp.pi * (turn - 0.5)))
    score = kappa * ((1 - rho) ** 2 / (2 * rho) + 2 * jnp.sin(angle / 2) ** 2)
    first = jnp.argmax(jnp.log(score / test) + 1 >= score, axis=0)
    return jnp.take_along_axis(angle, first[None], axis=0)[0]
