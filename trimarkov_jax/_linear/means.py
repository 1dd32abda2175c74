"""The smoothed means without their covariances: a first attempt, which `Kalman` backs up.

This is the fast state smoother of Durbin and Koopman. The states that it gives are the exact answer
for the data `H x + d + R w`, so it checks itself by comparing those with `y`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from .._contracts.estimates import Estimates, Outcome, Pass
from .._contracts.method import outcome_of
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import diagonal, symmetric
from .._numerics.gaussian import log_density
from .._numerics.summation import Total
from .._pytrees.parameters import at_time
from .kalman import Kalman
from .method import Belief, LinearMethod
from .system import LinearModel


class Means(Kalman):
    """For a model with a proper start and uncorrelated noises. A series that fails a check is not `ok`."""

    filter: Kalman

    def _smooth(self, model: LinearModel, series: Series) -> Pass:
        return self.filter._by_its_steps(_smoothed, model, series)


class _Stored(NamedTuple):
    """`S⁻¹ H P` and `S⁻¹ e`, with zero rows for the missing entries."""

    gain: Float[Array, "m n"]
    error: Float[Array, " m"]


class Noises(NamedTuple):
    """The smoothed noises of one step. With that of the observation, the states check themselves."""

    transition: Float[Array, " n"]
    observation: Float[Array, " m"] | None = None


def _smoothed(method: LinearMethod, model: LinearModel, series: Series) -> Pass:
    def filtered(
        model: LinearModel, carry: tuple[PyTree, Total], y: Observation, extra: None
    ) -> tuple[tuple[PyTree, Total], _Stored]:
        (hidden, total), system = carry, model._system(y.input)
        innovation, _, following = method._filter_step(system, hidden, y.value, y.observed)
        cross = system.measure.matrix @ method._prior_cov(hidden, y.observed)
        stored = _Stored(*map(innovation.pivots.solve, (cross, y.value - innovation.expected.mean)))
        return (following, total.add(log_density(innovation))), stored

    start, zero = method.init(at_time(model, 0), None).hidden, jnp.zeros((), series.y.dtype)
    (last, total), stored = sweep(filtered, (start, Total(zero, zero)), model, series)
    mean, cov = method._gaussian(start)
    r, noises = sweep(_back, jnp.zeros_like(mean), model, series, stored, reverse=True)
    end, steps = driven(model, series, mean + cov @ r, noises)
    ok, loglik, _ = outcome_of(method, model, total.value, Belief(last, None))
    return Pass(steps, Outcome(ok & ~jnp.isnan(end).any(), loglik))


def _back(model: LinearModel, r: Array, y: Observation, now: _Stored) -> tuple[Array, Noises]:
    move, measure, _ = model._system(y.input)
    moved = r @ move.matrix
    w = now.error - now.gain @ moved
    return moved + w @ measure.matrix, Noises(symmetric(move.cov) @ r, symmetric(measure.cov) @ w)


def driven(
    model: LinearModel, series: Series, first: Array, noises: Noises
) -> tuple[Array, Estimates]:
    """The smoothed states, from the first of them; and the state after the last step.

    Rounding grows along the way where F does not damp it. That state is NaN if it has gone too far.
    """

    def step(
        model: LinearModel, carry: tuple[Array, Array], y: Observation, now: Noises
    ) -> tuple[tuple[Array, Array], Estimates]:
        (state, excess), (move, measure, _) = carry, model._system(y.input)
        signal, eps = measure.matrix @ state + measure.offset, float(jnp.finfo(state.dtype).eps)
        if now.observation is not None:
            allowed = eps ** (2 / 3) * jnp.sqrt(diagonal(measure.cov)) + 32 * eps * abs(y.value)
            beyond = abs(y.value - signal - now.observation) - allowed
            excess += jnp.where(y.observed, beyond + abs(beyond), 0).sum()
        following = move.matrix @ state + move.offset + now.transition
        return (following, excess), Estimates(state, signal_mean=signal)

    (end, excess), steps = sweep(step, (first, jnp.zeros_like(first[0])), model, series, noises)
    return jnp.where(excess == 0, end, jnp.nan), steps
