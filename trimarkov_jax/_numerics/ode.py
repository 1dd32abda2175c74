"""Dormand and Prince's Runge-Kutta pair of orders 5 and 4, with steps that adapt."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import scipy
from equinox.internal import while_loop
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .weights import zero_with_slope

State = TypeVar("State")

_MOST_STEPS, _MOST_TRIALS = 4096, 40


def flow(rates: Callable[[State], State], start: State, scales: Callable[[State], State]) -> State:
    """The solution after one unit of time; NaN if that takes too many steps, as a stiff equation does.

    The error of each step stays under 5e-7 of the `scales` at its end, or 2e-3 in float32.
    """
    first, shaped = ravel_pytree(start)
    pair = scipy.integrate.RK45
    # Row i weighs the earlier slopes for slope i. The last row leads to the end of the step.
    stages = np.pad(np.vstack([np.pad(pair.A, ((0, 0), (0, 1))), pair.B]), ((0, 0), (0, 1)))
    weights, errors = (jnp.asarray(x, first.dtype) for x in (stages, pair.E))
    eps = float(jnp.finfo(first.dtype).eps)

    def attempt(x: Array, length: Array) -> tuple[Array, Array]:
        def stage(slopes: Array, i: Array) -> tuple[Array, None]:
            slope = ravel_pytree(rates(shaped(x + length * (weights[i] @ slopes))))[0]
            return slopes.at[i].set(slope), None

        slopes = jnp.zeros((len(weights), len(x)), x.dtype)
        slopes = lax.scan(stage, slopes, jnp.arange(len(weights)))[0]
        end, error = x + length * (weights[-1] @ slopes), abs(length * (errors @ slopes))
        allowed = eps**0.4 * ravel_pytree(scales(shaped(end)))[0] + 4 * eps * (abs(x) + abs(end))
        excess = jnp.where(error == 0, 0, error / allowed).max()
        return end, jnp.where(jnp.isfinite(end).all() & ~jnp.isnan(excess), excess, jnp.inf)

    def resized(length: Array, excess: Array) -> Array:
        return length * jnp.clip(0.9 * excess**-0.2, 0.1, 5)

    def step(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, left, length = loop

        def retry(trial: tuple[Array, ...]) -> tuple[Array, ...]:
            count, length, _, excess = trial
            length = jnp.where(count > 0, resized(length, excess), length)
            return count + 1, length, *attempt(lax.stop_gradient(x), length)

        trial = (jnp.int32(0), jnp.minimum(length, left), x, jnp.full((), jnp.inf, x.dtype))
        _, length, end, excess = lax.stop_gradient(
            lax.while_loop(
                lambda t: (t[3] > 1) & (t[0] < _MOST_TRIALS), retry, lax.stop_gradient(trial)
            )
        )
        # Only the step that stands is differentiated: one that failed may hold NaN.
        end = jnp.where(excess > 1, jnp.nan, end + zero_with_slope(attempt(x, length)[0]))
        return end, jnp.where(excess > 1, 0, left - length), resized(length, excess)

    one = jnp.ones((), first.dtype)
    end, left, _ = while_loop(
        lambda loop: loop[1] > 0, step, (first, one, one), max_steps=_MOST_STEPS, kind="bounded"
    )
    return shaped(jnp.where(left > 0, jnp.nan, end))
