"""Exact binomial draws, made for the many small counts of a compartment model."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from .._engine import package_settings
from .._pytrees import checks

_MOST_INVERTED = 50
"""Up to this mean, adding up the probabilities from zero is faster than rejection."""

_TERMS_A_TURN = 8


@package_settings()
def binomial(key: PRNGKeyArray, n: ArrayLike, p: ArrayLike) -> Float[Array, "..."]:
    """The successes in `n` trials of probability `p`, as floats. The two broadcast.

    It has the law of `jax.random.binomial`, and in a particle filter is several times faster. The
    result is NaN where `n` is negative or not finite, or `p` is no probability.
    """
    dtype = checks.float_type(jnp.result_type(n, p, float))
    n, p = jnp.broadcast_arrays(jnp.floor(jnp.asarray(n, dtype)), jnp.asarray(p, dtype))
    valid, is_flipped = (n >= 0) & (n < jnp.inf) & (p >= 0) & (p <= 1), p > 0.5
    n, p = jnp.where(valid, n, 0), jnp.where(valid, jnp.where(is_flipped, 1 - p, p), 0)
    large = n * p > _MOST_INVERTED
    # Each entry takes one of the two, so they can share the key.
    small = _by_inversion(jax.random.uniform(key, n.shape, dtype), jnp.where(large, 0, n), p)
    count = lax.cond(
        large.any(), lambda: jnp.where(large, _by_rejection(key, n, p, large), small), lambda: small
    )
    return jnp.where(valid, jnp.where(is_flipped, n - count, count), jnp.nan)


def _by_inversion(uniform: Array, n: Array, p: Array) -> Array:
    """The number of values whose cumulative probability is under the uniform draw."""
    odds, mean, eps = p / (1 - p), n * p, jnp.finfo(p.dtype).eps

    def turn(state: tuple[ArrayLike, Array, Array, Array]) -> tuple[ArrayLike, Array, Array, Array]:
        """Both sides take on the terms' denominators, so that a turn divides only once."""
        (k, mass, left, count), scale = state, 1.0
        for i in range(_TERMS_A_TURN):
            left = (left - mass) * (k + (i + 1))
            count += left >= 0
            mass *= (n - (k + i)) * odds
            scale *= k + (i + 1)
        return k + _TERMS_A_TURN, mass * (1 / scale), left * (1 / scale), count

    def goes_on(state: tuple[ArrayLike, Array, Array, Array]) -> Array:
        k, mass, left, _ = state
        # Rounding may leave the total just under the draw.
        return ((left >= 0) & ((k < mean) | (mass > eps**2))).any()

    # log(1 - p) by its series in p / (2 - p), which is at most a third. XLA's log1p does not vectorise.
    ratio, series = p / (2 - p), 0.0
    for power in range(33, 0, -2):
        series = series * ratio**2 + 1 / power
    log_rest = -2 * ratio * series
    first = turn((0, jnp.exp(n * log_rest), uniform, jnp.zeros_like(n)))
    start = (jnp.full((), _TERMS_A_TURN, p.dtype), *first[1:])
    return jnp.minimum(lax.while_loop(goes_on, turn, start)[3], n)


def _by_rejection(key: PRNGKeyArray, n: Array, p: Array, wanted: Array) -> Array:
    """Hörmann's transformed rejection."""
    spread = jnp.sqrt(n * p * (1 - p))
    b, odds, mode = 1.15 + 2.53 * spread, p / (1 - p), jnp.floor((n + 1) * p)
    a = -0.0873 + 0.0248 * b + 0.01 * p

    def turn(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, count = state
        u, v = jax.random.uniform(jax.random.fold_in(key, number), (2, *n.shape), n.dtype)
        edge = 0.5 - abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
        height = jnp.log(v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b))
        fits = (k >= 0) & (k <= n) & (height <= _log_ratio(k, mode, n, odds))
        return number + 1, jnp.where((count < 0) & fits, k, count)

    start = (jnp.uint32(2**31), jnp.where(wanted, -1, jnp.zeros_like(n)))
    return lax.while_loop(lambda state: (state[1] < 0).any(), turn, start)[1]


def _log_ratio(k: Array, mode: Array, n: Array, odds: Array) -> Array:
    """log P(k) - log P(mode), by Stirling's series, in a form that keeps its digits for any n."""

    def tail(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / 1260 / x**2) / x**2) / x

    def gap(new: Array, old: Array, change: Array) -> Array:
        """log Γ(new) - log Γ(old), less `change` times log(old) - 1."""
        return (new - 0.5) * jnp.log1p(change / old) + tail(new) - tail(old)

    change, ones, zeros = k - mode, mode + 1, n - mode + 1
    drift = change * jnp.log(odds * zeros / ones)
    return drift - gap(k + 1, ones, change) - gap(n - k + 1, zeros, -change)
