"""The steps of `ForwardBackward` for a transition that is a `Kernel`.

As for a dense one, they work on probabilities while none comes near underflow, and else on logarithms.
Both cost what the kernel's entries do.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from .._contracts.estimates import Estimates, present
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import safe_log
from .._numerics.control import rarely
from .._numerics.gaussian import collapse
from .._numerics.weights import log_normalise, one_hot
from .._pytrees.parameters import at_time
from .filtered import Evidence, Filtered
from .hidden import DiscreteModel
from .kernels import BEST, LOGARITHMS, PROBABILITIES, Kernel
from .states import StateAxes


def step(
    model: DiscreteModel, predicted: Filtered, memory: PyTree, y: Observation
) -> tuple[Filtered, PyTree, Estimates[Evidence]]:
    axes, emission, kernel = model._axes, model._emitter, present(model._kernel(y))
    log_density, expected, memory = model._observe(memory, y)
    by_state = emission._has_memory
    filtered, following, loglik = filter_step(predicted, log_density, kernel, axes)
    before, logs = _probabilities(predicted), predicted.logs()
    logs = log_normalise(logs + for_states(log_density, axes), logs)[0]
    ahead = present(axes.marginals(before).regime_probs)
    estimates = axes.marginals(_probabilities(filtered)) | Estimates(
        log_regime_probs=axes.log_marginal(logs),
        predicted_probs=ahead,
        observation_probs=model._symbol_probs(ahead),
        step_loglik=loglik,
    )
    if expected is not None:
        probs = before if by_state else ahead
        estimates.observation_mean, estimates.observation_cov = collapse(probs, expected)
    memory = emission._mix(memory, lambda: filtered.kernel(model._move(y))[0])
    return following, memory, estimates.with_detail(Evidence(filtered, log_density))


def filter_step(
    predicted: Filtered, log_density: Array, kernel: Kernel, axes: StateAxes
) -> tuple[Filtered, Filtered, Array]:
    """The filtered law, the next prediction and the log-likelihood. The density is by regime or by state."""
    tiny = 1e-150 if log_density.dtype == jnp.float64 else 1e-18
    top = lax.stop_gradient(jnp.maximum(log_density.max(), jnp.finfo(log_density.dtype).min))
    weights = predicted.probs() * for_states(jnp.exp(log_density - top), axes)
    total = weights.sum()
    divisor = jnp.where(total > tiny ** (2 / 3), total, 1)
    probs = weights * (1 / divisor)
    following, unused = kernel.push(probs, PROBABILITIES), jnp.logical_not(kernel.reachable())
    holds = ((following > tiny) | (unused & (following == 0))).all()
    safe = predicted.safe & (total > tiny ** (2 / 3)) & holds

    def by_logs() -> tuple[Array, Array, Array]:
        before = predicted.logs()
        logs, loglik = log_normalise(before + for_states(log_density, axes), before)
        after = kernel.in_logs().push(logs, LOGARITHMS)
        recovered = ((after > math.log(tiny)) | (unused & (after == -jnp.inf))).all()
        return logs - 1, rarely(recovered, lambda: jnp.exp(after), after - 1), loglik

    probs, following, loglik = rarely(~safe, by_logs, (probs, following, top + jnp.log(divisor)))
    return Filtered(probs), Filtered(following), loglik


def smoothed(kernel: Kernel, filtered: Filtered, later: Float[Array, " S"]) -> tuple[Array, Kernel]:
    """The smoothed law, and the expected use of each entry of the kernel, from the next step's law."""
    probs = filtered.probs()
    predicted, back = jax.vjp(lambda law, own: own.push(law, PROBABILITIES), probs, kernel)
    slopes = back(later / jnp.where(predicted > 0, predicted, 1))
    usual = jax.tree.map(jnp.multiply, (probs, kernel), slopes)

    def by_logs() -> tuple[Array, Kernel]:
        return jax.vjp(
            lambda law, own: own.push(law, LOGARITHMS), filtered.logs(), kernel.in_logs()
        )[1](later)

    law, counts = rarely(~filtered.safe, by_logs, usual)
    return law if law.dtype == jnp.float64 else law / law.sum(), counts


def pair_probs(moves: Float[Array, "K K"], regime_probs: Float[Array, " K"]) -> Float[Array, "K K"]:
    """What `moves` lacks of each regime stayed in it."""
    return moves + jnp.diag(jnp.maximum(regime_probs - moves.sum(axis=1), 0))


def parents(kernel: Kernel, logs: Float[Array, " S"], later: Int[Array, ""]) -> Float[Array, " S"]:
    """The logarithms of a law times those of the moves into one state."""
    return logs + safe_log(kernel.pull(one_hot(later, len(logs), logs.dtype)))


def best_path(model: DiscreteModel, series: Series, log_densities: Array) -> Int[Array, " T"]:
    """Viterbi's recursion. The way back finds each parent from the scores."""

    def kernel_at(model: DiscreteModel, y: Observation) -> Kernel:
        return present(model._kernel(y)).censored(series.end - y.index - 1)

    def onward(
        model: DiscreteModel, scores: Array, y: Observation, log_density: Array
    ) -> tuple[Array, Array]:
        scores = scores + for_states(log_density, model._axes)
        scores -= jnp.where(jnp.isfinite(scores.max()), scores.max(), 0)
        return kernel_at(model, y).in_logs().push(scores, BEST), scores

    def back(
        model: DiscreteModel, later: Array, y: Observation, scores: Array
    ) -> tuple[Array, Array]:
        options = jnp.where(
            y.index + 1 < series.end, parents(kernel_at(model, y), scores, later), scores
        )
        state = jnp.argmax(options).astype(jnp.int32)
        return state, state

    start = at_time(model, 0)
    first = present(start._kernel(series.first())).censored_law(
        start._first(), jnp.asarray(series.end)
    )
    scores = sweep(onward, safe_log(first), model, series, log_densities)[1]
    return sweep(back, jnp.int32(0), model, series, scores, reverse=True)[1]


def for_states(values: Array, axes: StateAxes) -> Float[Array, " S"]:
    if len(values) == axes.size:
        return values
    return jnp.broadcast_to(values[:, None, None], axes).reshape(-1)


def _probabilities(law: Filtered) -> Float[Array, " S"]:
    return rarely(~law.safe, lambda: jnp.exp(law.logs()), law.values)
