"""The auxiliary particle filter of Pitt and Shephard (1999)."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from .._contracts.estimates import present
from .._numerics.weights import normalise
from .._pytrees.checks import shaped
from .._runtime.user_code import as_module, invoke
from .dynamics import Moment, Origin, Particle, dynamics_of, with_gaps
from .filter import Bootstrap
from .method import Cloud

_BLIND_SHARE = 0.1


class AuxiliaryParticle(Bootstrap):
    """A particle filter that resamples by how well each particle foresees the next observation.

    It gains most where the moves are small beside the spread of the particles. `exp(loglik)` is unbiased.

    `lookahead(x, y, u)` guesses the log-density of the next y given the state x, where `u` is the input of
    the move. By default it is a linearisation for a Gaussian model, and a few trial moves for any other. A
    tenth of the choice ignores it, which bounds the harm of a poor guess. The options are those of
    `Bootstrap`, and it resamples at every step unless `threshold` says otherwise.
    """

    lookahead: Callable[..., Array] | None

    def __init__(
        self, particles: int = 1000, lookahead: Callable[..., Array] | None = None, **options: Any
    ) -> None:
        options.setdefault("threshold", 1)
        super().__init__(particles, **options)
        self.lookahead = None if lookahead is None else as_module("lookahead", lookahead)

    def _choose(
        self, key: PRNGKeyArray, cloud: Cloud, before: Moment, now: Moment
    ) -> tuple[Particle, Array, Array]:
        dynamics = present(dynamics_of(now.model))
        (for_guesses, for_ancestors) = jax.random.split(key)

        def guess(key: PRNGKeyArray, x: Particle) -> Array:
            if self.lookahead is None:
                return dynamics.lookahead(key, Origin(x, before), now)
            own = invoke(self.lookahead, dynamics.paths(x).states, with_gaps(now.y), before.y.input)
            return shaped("lookahead", own, (), now.y.value.dtype)

        logs = jax.vmap(guess)(jax.random.split(for_guesses, self.particles), cloud.particles)
        logs = jnp.where(
            (now.y.index > 0) & now.y.observed.any(), jnp.where(jnp.isnan(logs), -jnp.inf, logs), 0
        )
        total = normalise(cloud.log_weights + logs)[1]
        logs = jnp.where(jnp.isfinite(total), logs - total, 0)
        logs = lax.stop_gradient(
            jnp.logaddexp(math.log1p(-_BLIND_SHARE) + logs, math.log(_BLIND_SHARE))
        )
        tilted, total = Cloud.weighed(cloud.particles, cloud.log_weights, logs)
        survivors, prior, index = self._survivors(for_ancestors, tilted)
        return survivors, prior + total - logs[index], index
