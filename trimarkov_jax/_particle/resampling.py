"""Resampling: from weights, the ancestor of each new particle.

All four schemes give particle i an average of `N w[i]` children, which keeps the likelihood
estimate unbiased. They differ in the noise that they add:

- "multinomial" draws each child independently, and adds the most;
- "residual" gives `floor(N w[i])` children for sure, and draws the rest;
- "stratified" draws one child from each of N equal slices of the total weight;
- "systematic" does so with one random offset for all slices. It is the cheapest, and the default.
"""

from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from .._numerics.algebra import safe_log
from .._numerics.weights import pick, row, zero_with_slope
from .._pytrees import checks

Scheme: TypeAlias = Literal["systematic", "stratified", "residual", "multinomial"]


def as_scheme(scheme: Scheme) -> Scheme:
    return checks.as_choice(
        "resampling", scheme, "systematic", "stratified", "residual", "multinomial"
    )


def effective_size(weights: Float[Array, " N"]) -> Float[Array, ""]:
    return 1 / (weights**2).sum()


def is_due(weights: Float[Array, " N"], threshold: float) -> Array | bool:
    """Whether the effective size is under `threshold * N`; a Python bool for never and always."""
    if threshold in (0, 1):
        return threshold >= 1
    return effective_size(weights) < threshold * len(weights)


def draw_index(key: PRNGKeyArray, probs: Array) -> tuple[Array, Array]:
    """An index, and a log-weight of zero that carries the derivative of its probability."""
    index = pick(probs, jax.random.uniform(key, (), probs.dtype))
    return index, zero_with_slope(safe_log(row(probs, index)))


def ancestors(key: PRNGKeyArray, weights: Float[Array, " N"], scheme: Scheme) -> Int[Array, " N"]:
    """For weights that sum to one. A particle of weight zero has no child."""
    weights, size = lax.stop_gradient(weights), len(weights)
    if scheme == "multinomial":
        return _independent(key, weights)
    if scheme == "residual":
        sure = jnp.floor(size * weights)
        ends, rest = jnp.cumsum(sure.astype(jnp.int32)), size * weights - sure
        drawn = _independent(key, rest / jnp.maximum(rest.sum(), 0.5))
        return jnp.where(jnp.arange(size) < ends[-1], _from_ends(ends), drawn)
    position = size * _cumulative(weights)
    whole = jnp.floor(position).astype(jnp.int32)
    offset = jax.random.uniform(key, (size,) if scheme == "stratified" else (), weights.dtype)
    offset = offset[jnp.minimum(whole, size - 1)] if offset.ndim else offset
    return _from_ends(whole + (offset < position - whole))


def _cumulative(weights: Array) -> Array:
    """Running sums that end at exactly one. Integers keep them monotone in any order of addition."""
    kind, unit = (jnp.int64, 2.0**52) if weights.dtype == jnp.float64 else (jnp.int32, 2.0**30)
    running = jnp.cumsum((weights * unit + 0.5).astype(kind), dtype=kind)
    share = running.astype(weights.dtype) / running[-1].astype(weights.dtype)
    return jnp.where(running == running[-1], 1, share)


def _independent(key: PRNGKeyArray, weights: Array) -> Array:
    uniform = jax.random.uniform(key, weights.shape, weights.dtype)
    return jnp.searchsorted(_cumulative(weights), uniform, side="right").astype(jnp.int32)


def _from_ends(ends: Int[Array, " N"]) -> Int[Array, " N"]:
    """Ancestors without a search, where particles 0 to i have `ends[i]` children in all."""
    marks = jnp.zeros(len(ends), jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
    return jnp.minimum(jnp.cumsum(marks, dtype=jnp.int32), len(ends) - 1)
