"""A few steps uphill, for the small M-steps that have no closed form."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .algebra import pivots

_LENGTHS = (0, 1, 0.5, 0.1, 0.01)


def ascend(
    objective: Callable[[Array], Array], start: Float[Array, " n"], steps: int = 6
) -> Float[Array, " n"]:
    """Newton's method where the objective is concave, and its gradient elsewhere. It never goes down."""

    def improve(x: Array, _: None) -> tuple[Array, None]:
        slope, found = jax.grad(objective)(x), pivots(-jax.hessian(objective)(x), unroll=False)
        newton = found.solve(slope[:, None])[:, 0]
        limit = jnp.maximum(abs(slope).max(), jnp.finfo(x.dtype).tiny)
        moves = jnp.stack([newton / jnp.maximum(abs(newton).max() / 2, 1), slope / limit])
        lengths = np.array(_LENGTHS, x.dtype)[:, None, None]
        trials = x + (lengths * jnp.nan_to_num(moves)).reshape(-1, len(x))
        return trials[jnp.argmax(jnp.nan_to_num(jax.vmap(objective)(trials), nan=-jnp.inf))], None

    return lax.scan(improve, start, length=steps)[0]


def best_positive(objective: Callable[[Array], Array], start: Array, free: np.ndarray) -> Array:
    """For each entry by itself: `objective` maps an array like `start` to a term for each."""

    def terms(logs: Array) -> Array:
        return objective(start * jnp.exp(logs))

    def improve(logs: Array, _: None) -> tuple[Array, None]:
        slope, bend = jax.jvp(jax.grad(lambda x: terms(x).sum()), (logs,), (jnp.ones_like(logs),))
        newton = jnp.where(bend < 0, -slope / bend, jnp.sign(slope))
        move = free * jnp.nan_to_num(newton).clip(-2, 2)
        trials = jnp.stack([logs + length * move for length in _LENGTHS])
        best = jnp.argmax(jnp.nan_to_num(jax.vmap(terms)(trials), nan=-jnp.inf), axis=0)
        return jnp.take_along_axis(trials, best[None], axis=0)[0], None

    return start * jnp.exp(lax.scan(improve, jnp.zeros_like(start), length=6)[0])
