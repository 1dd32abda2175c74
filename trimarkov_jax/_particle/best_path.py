"""The most probable path through a filter's particles, by Viterbi's recursion, in time N² a step."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, PyTree

from .._contracts.estimates import present
from .._contracts.model import Model
from .._contracts.series import Observation, Series, sweep
from .._numerics.control import choose
from .._numerics.trellis import trace_back
from .._pytrees.parameters import at_time
from .dynamics import Moment, Origin, Particle, dynamics_of
from .filter import Bootstrap


def best_particles(
    method: Bootstrap, model: Model, series: Series
) -> tuple[PyTree, Bool[Array, ""]]:
    """The states along it, and whether it has a density."""
    dynamics, (steps, outcome) = present(dynamics_of(model)), method._filter(model, series)
    particles, same = steps.detail.particles, jnp.arange(method.particles, dtype=jnp.int32)

    def step(
        model: Model, carry: tuple[Array, Particle, Moment], y: Observation, own: Particle
    ) -> tuple[tuple[Array, Particle, Moment], Array]:
        (scores, earlier, stored), now = carry, Moment(model, y)

        def best(particle: Particle) -> tuple[Array, Array]:
            moves = jax.vmap(
                lambda x: dynamics.log_density(particle, Origin(x, now.restored(stored)), now)
            )
            totals = _usable(scores + moves(earlier))
            return totals.max(), jnp.argmax(totals).astype(jnp.int32)

        found = lax.map(best, own, batch_size=max(1, 2**16 // method.particles))
        scores, parents = choose(y.index < series.end, found, (scores, same))
        return (scores - scores.max(), own, now.stored()), parents

    first = jax.tree.map(lambda x: x[0], particles)
    start = Moment(at_time(model, 0), series.first())
    scores = _usable(jax.vmap(lambda x: dynamics.log_density(x, None, start))(first))
    (scores, *_), parents = sweep(
        step, (scores, first, start.stored()), model, series, particles, skip=1
    )
    index = trace_back(jnp.vstack([same, parents]), jnp.argmax(scores))
    path = jax.tree.map(lambda x: x[jnp.arange(series.steps), index], particles)
    return jax.vmap(dynamics.paths)(path).states, outcome.ok & jnp.isfinite(scores.max())


def _usable(scores: Array) -> Array:
    """A particle of weight zero may hold NaN."""
    return jnp.where(jnp.isnan(scores), -jnp.inf, scores)
