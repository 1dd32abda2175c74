"""Whole paths through a trellis: the most probable one, and a random one."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from .weights import pick, row

Step = TypeVar("Step")


def extend_best(
    scores: Float[Array, " S"], log_weights: Float[Array, "S S"], stay: Array
) -> tuple[Float[Array, " S"], Int[Array, " S"]]:
    """One step of Viterbi: the best score of each next state, and the state that it comes from.

    With `stay`, past the end of a series, every path keeps its state and its score.
    """
    options = scores[:, None] + log_weights
    best = options.max(axis=0)
    states = jnp.arange(len(scores), dtype=jnp.int32)
    parents = jnp.where(options == best, states[:, None], len(scores) - 1).min(axis=0)
    best = best - jnp.where(jnp.isfinite(best.max()), best.max(), 0)
    return jnp.where(stay, scores, best), jnp.where(stay, states, parents)


def trace_back(parents: Int[Array, "T S"], last: Int[Array, ""]) -> Int[Array, " T"]:
    """The index at each step, where `parents[t]` maps an index at t to one at t - 1."""
    return lax.scan(lambda i, up: (row(up, i), i), last.astype(jnp.int32), parents, reverse=True)[1]


def draw_back(
    key: PRNGKeyArray, probs: Callable[[Step, Array], Array], steps: Step, last: Float[Array, " S"]
) -> Int[Array, " T"]:
    """Draw the last state from `last`, then each earlier one from `probs(steps[t], state at t)`."""

    def step(law: Array, now: tuple[Step, Array]) -> tuple[Array, Array]:
        state = pick(law, now[1])
        return probs(now[0], state), state

    uniform = jax.random.uniform(key, (len(jax.tree.leaves(steps)[0]),), last.dtype)
    return lax.scan(step, last, (steps, uniform), reverse=True)[1]
