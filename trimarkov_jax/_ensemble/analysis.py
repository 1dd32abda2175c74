"""The update of an ensemble by one observation, in two ways. Neither forms a covariance of the state.

The members have shape (L, N, n): the newest step last, after any earlier ones that a smoother updates too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from .._contracts.series import Observation
from .._nonlinear.diagonal import Cov, Diagonal
from .._numerics.algebra import inverse_where, pivots, safe_sqrt
from .._numerics.gaussian import LOG_2PI
from .localisation import Neighbours


class Sensed(NamedTuple):
    """Sensors with independent noises. `perturbations` are draws of them, for the stochastic form."""

    predicted: Float[Array, "N m"]
    y: Float[Array, " m"]
    variance: Float[Array, " m"]
    observed: Bool[Array, " m"]
    perturbations: Float[Array, "N m"] | None

    @staticmethod
    def of(predicted: Array, noise: Cov, y: Observation, key: PRNGKeyArray | None) -> "Sensed":
        value = y.value
        if isinstance(noise, Diagonal):
            variance = noise.variance
        else:
            found = pivots(noise, y.observed)
            predicted, value = predicted @ found.decorrelate.T, found.decorrelate @ value
            variance = jnp.where(found.used, found.variance, 0)
        if key is None:
            return Sensed(predicted, value, variance, y.observed, None)
        white = jax.random.normal(key, predicted.shape, predicted.dtype)
        return Sensed(
            predicted,
            value,
            variance,
            y.observed,
            safe_sqrt(variance) * (white - white.mean(axis=0)),
        )


def in_turn(
    members: Float[Array, "L N n"], sensed: Sensed, neighbours: Neighbours | None
) -> tuple[Array, Array]:
    """One sensor at a time (Whitaker and Hamill, 2002). Also gives the Gaussian log-density of y."""
    (steps, count, size), sensors = members.shape, len(sensed.y)
    predicted = jnp.broadcast_to(sensed.predicted, (steps, count, sensors))
    table = jnp.concatenate(
        [members, predicted, jnp.zeros_like(members[..., :1])], axis=2
    ).transpose(2, 0, 1)

    def take_in(table: Array, now: PyTree) -> tuple[Array, Array]:
        row, y, noise, observed, perturbation, near = now
        mean = table[row, -1].mean()
        own = table[row, -1] - mean
        variance = own @ own / (count - 1) + noise
        used = observed & (variance > (10 * jnp.finfo(own.dtype).eps * mean) ** 2)
        precision = inverse_where(used, variance)
        if perturbation is None:
            change = y - mean - own / (1 + safe_sqrt(noise * precision))
        else:
            change = y - mean - own + perturbation
        rows = table if near is None else table[near[0]]
        gain = ((rows - rows[..., :1]) * own).sum(axis=-1, keepdims=True) * (
            precision / (count - 1)
        )
        if near is None:
            table = table + gain * change
        else:
            table = table.at[near[0]].set(rows + near[1][:, None, None] * gain * change)
        return table, used * LOG_2PI + jnp.log(jnp.where(used, variance, 1)) + (
            y - mean
        ) ** 2 * precision

    noises = None if sensed.perturbations is None else sensed.perturbations.T
    near = None if neighbours is None else (neighbours.rows, neighbours.tapers)
    table, terms = lax.scan(
        take_in, table, (size + jnp.arange(sensors), *sensed[1:4], noises, near)
    )
    return table[:size].transpose(1, 2, 0), -0.5 * terms.sum()


def in_the_ensemble(members: Float[Array, "L N n"], sensed: Sensed) -> tuple[Array, Array]:
    """All sensors at once, by an N×N transform (Hunt, Kostelich and Szunyogh, 2007). All must have noise."""
    count, mean = members.shape[1], sensed.predicted.mean(axis=0)
    variance = jnp.where(sensed.observed, sensed.variance, 1)
    whiten = sensed.observed * lax.rsqrt(variance)
    spread, error = (sensed.predicted - mean) * whiten, (sensed.y - mean) * whiten
    sizes, axes = jnp.linalg.eigh(spread @ spread.T / (count - 1))
    sizes = jnp.maximum(sizes, 0)
    gain = (axes / (1 + sizes)) @ (axes.T @ spread) / (count - 1)
    weights = gain @ error
    if sensed.perturbations is None:
        transform = weights + (axes * (lax.rsqrt(1 + sizes) - 1)) @ axes.T
    else:
        transform = weights + (sensed.perturbations * whiten - spread) @ gain.T
    rest = error - weights @ spread
    terms = (
        (sensed.observed * LOG_2PI + jnp.log(variance)).sum()
        + jnp.log1p(sizes).sum()
        + rest @ rest
        + (count - 1) * weights @ weights
    )
    return members + transform @ (members - members.mean(axis=1, keepdims=True)), -0.5 * terms
