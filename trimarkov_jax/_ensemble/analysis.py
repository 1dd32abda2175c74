"""The update of an ensemble by one observation, in three ways. None forms a covariance of the state.

The members have shape (L, N, n): the newest step last, after any earlier ones that a smoother updates too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from .._contracts.estimates import present
from .._contracts.series import Observation
from .._nonlinear.diagonal import Cov, Diagonal
from .._numerics.algebra import diagonal, inverse_where, pivots, safe_sqrt, tolerance
from .._numerics.control import rarely
from .._numerics.gaussian import LOG_2PI
from .localisation import Neighbours


class Sensed(NamedTuple):
    """Sensors with independent noises. Only the stochastic form has a `key`, to draw them."""

    predicted: Float[Array, "N m"]
    y: Float[Array, " m"]
    variance: Float[Array, " m"]
    observed: Bool[Array, " m"]
    key: PRNGKeyArray | None

    @staticmethod
    def of(predicted: Array, noise: Cov, y: Observation, key: PRNGKeyArray | None) -> "Sensed":
        value = y.value
        if isinstance(noise, Diagonal):
            variance = noise.variance
        else:
            found = pivots(noise, y.observed)
            predicted, value = predicted @ found.decorrelate.T, found.decorrelate @ value
            variance = jnp.where(found.used, found.variance, 0)
        return Sensed(predicted, value, variance, y.observed, key)

    def perturbations(self) -> Float[Array, "N m"]:
        return safe_sqrt(self.variance) * _centred_normal(present(self.key), self.predicted)


def in_turn(
    members: Float[Array, "L N n"], sensed: Sensed, neighbours: Neighbours | None
) -> tuple[Array, Array]:
    """One sensor at a time (Whitaker and Hamill, 2002). Also gives the Gaussian log-density of y."""
    (steps, count, size), sensors = members.shape, len(sensed.y)
    predicted = jnp.broadcast_to(sensed.predicted, (steps, count, sensors))
    columns = [members, predicted, jnp.zeros_like(members[..., :1])]
    table = jnp.concatenate(columns, axis=2).transpose(2, 0, 1)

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
        cross = ((rows - rows[..., :1]) * own).sum(axis=-1, keepdims=True)
        gain = cross * (precision / (count - 1))
        if near is None:
            table = table + gain * change
        else:
            table = table.at[near[0]].set(rows + near[1][:, None, None] * gain * change)
        constant = used * LOG_2PI + jnp.log(jnp.where(used, variance, 1))
        return table, constant + (y - mean) ** 2 * precision

    noises = None if sensed.key is None else sensed.perturbations().T
    near = None if neighbours is None else (neighbours.rows, neighbours.tapers)
    table, terms = lax.scan(
        take_in, table, (size + jnp.arange(sensors), *sensed[1:4], noises, near)
    )
    return table[:size].transpose(1, 2, 0), -0.5 * terms.sum()


def in_the_sensors(members: Float[Array, "L N n"], sensed: Sensed) -> tuple[Array, Array]:
    """All sensors at once, through the Cholesky factor of their covariance (Andrews, 1968)."""
    count, mean = members.shape[1], sensed.predicted.mean(axis=0)
    spread = (sensed.predicted - mean) * sensed.observed
    error = (sensed.y - mean) * sensed.observed
    noise = jnp.where(sensed.observed, sensed.variance, 1)
    cov = spread.T @ spread / (count - 1) + jnp.diag(noise)
    # A pivot is at least its sensor's noise. One that rounding might swamp is left to `in_turn`.
    rounding = 10 * jnp.finfo(cov.dtype).eps * mean * sensed.observed
    is_regular = (noise > tolerance(cov) ** 0.5 * diagonal(cov) + rounding**2).all()
    identity = jnp.eye(len(cov), dtype=cov.dtype)
    factor = lax.linalg.cholesky(jnp.where(is_regular, cov, identity), symmetrize_input=False)
    whiten = solve_triangular(factor, identity, lower=True)
    white = whiten @ error
    if sensed.key is None:
        shrunk = solve_triangular(factor + jnp.diag(safe_sqrt(noise)), spread.T, lower=True)
        change = white - shrunk.T
    else:
        change = (error - spread + sensed.perturbations() * sensed.observed) @ whiten.T
    gain = whiten @ (spread.T @ (members - members.mean(axis=1, keepdims=True))) / (count - 1)
    terms = (sensed.observed * LOG_2PI + 2 * jnp.log(diagonal(factor)) + white**2).sum()
    usual = (members + change @ gain, -0.5 * terms)
    return rarely(~is_regular, lambda: in_turn(members, sensed, None), usual)


def in_the_ensemble(members: Float[Array, "L N n"], sensed: Sensed) -> tuple[Array, Array]:
    """All sensors at once, by an N×N transform (Hunt, Kostelich and Szunyogh, 2007). All must have noise."""
    count, mean = members.shape[1], sensed.predicted.mean(axis=0)
    variance = jnp.where(sensed.observed, sensed.variance, 1)
    whiten = sensed.observed * lax.rsqrt(variance)
    spread, error = (sensed.predicted - mean) * whiten, (sensed.y - mean) * whiten
    sizes, axes = jnp.linalg.eigh(spread @ spread.T / (count - 1))
    sizes = jnp.maximum(sizes, 0)
    weights = axes @ (axes.T @ (spread @ error) / (1 + sizes)) / (count - 1)
    if sensed.key is None:
        transform = weights + (axes * (lax.rsqrt(1 + sizes) - 1)) @ axes.T
    else:
        # The perturbations act only through N combinations, which are drawn in their place.
        white = _centred_normal(sensed.key, axes) @ axes
        transform = (
            weights
            + (white * safe_sqrt(sizes / (count - 1)) - axes * sizes) @ (axes / (1 + sizes)).T
        )
    rest = error - weights @ spread
    terms = (
        (sensed.observed * LOG_2PI + jnp.log(variance)).sum()
        + jnp.log1p(sizes).sum()
        + rest @ rest
        + (count - 1) * weights @ weights
    )
    return members + transform @ (members - members.mean(axis=1, keepdims=True)), -0.5 * terms


def _centred_normal(key: PRNGKeyArray, like: Float[Array, "N k"]) -> Float[Array, "N k"]:
    white = jax.random.normal(key, like.shape, like.dtype)
    return white - white.mean(axis=0)
