"""How a switching model is sampled, one particle at a time."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._contracts.results import Trajectories
from .._nonlinear.dynamics import GaussianDynamics
from .._numerics.algebra import safe_log
from .._numerics.weights import row
from .._particle.dynamics import Angles, Dynamics, Moment, Origin, Particle, dynamics_of
from .._particle.resampling import draw_index
from .system import JumpModel, entry, stack, with_chain

Out = TypeVar("Out")


class JumpDynamics(Dynamics):
    """A particle is (state of the chain, hidden vector)."""

    def __init__(self, model: JumpModel) -> None:
        self.count, self.axes = model.regime_count, model._axes
        self.masks = model._state_masks
        self.inner = GaussianDynamics(model._table[0][0])

    def paths(self, particle: Particle) -> Trajectories:
        state, x = particle
        if self.masks is not None:
            x = x * row(jnp.asarray(self.masks, x.dtype), self.axes.regime(state))
        return with_chain(self.inner.paths(x), self.axes.paths(state))

    def angles(self) -> Angles:
        return self.inner.angles()

    def counts(self) -> tuple[int, int]:
        return self.count, self.axes.labels * (self.axes.labels > 1 and not self.inner.model._aux)

    def _odds(self, origin: Origin | None, now: Moment) -> Array:
        if origin is None:
            return now.model.chain._first()
        (state, x), (model, y) = origin
        return row(
            model._transition(y) if model.recurrence is None else model._transition_given(x), state
        )

    def _in_regime(
        self,
        fn: Callable[..., Out],
        first: PyTree,
        state: Array,
        origin: Origin | None,
        now: Moment,
    ) -> Out:
        """`fn(first, origin, now)` under the model of this state's regime."""
        regime = self.axes.regime(state)
        before = regime if origin is None else self.axes.regime(origin.particle[0])
        return entry(self._in_each(fn, first, origin, now), before, regime)

    def _in_each(
        self, fn: Callable[..., Out], first: PyTree, origin: Origin | None, now: Moment
    ) -> Out:
        def under(i: int, j: int) -> Out:
            inner = None
            if origin is not None:
                model, y = origin.step
                own = (
                    model._between(self.axes.regime(origin.particle[0]), jnp.int32(j), y.input)
                    if model._is_correlated
                    else model._after(y)._table[i][j]
                )
                inner = Origin(origin.particle[1], Moment(own, y))
            return fn(first, inner, Moment(now.model._table[i][j], now.y))

        return stack(
            [stack([under(i, j) for j in range(self.count)]) for i in range(len(now.model._table))]
        )

    def draw(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Float[Array, ""]]:
        for_regime, for_x = jax.random.split(key)
        regime, score = draw_index(for_regime, self._odds(origin, now))
        x, weight = self._in_regime(self.inner.draw, for_x, regime, origin, now)
        return (regime, x), weight + score

    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Array]:
        for_regime, for_x = jax.random.split(key)
        regime = draw_index(for_regime, self._odds(origin, now))[0]
        x, y = self._in_regime(self.inner.simulate, for_x, regime, origin, now)
        return (regime, x), y

    def has_density(self, particle: Particle, origin: Origin, now: Moment) -> Array | bool:
        regimes = itertools.chain(*now.model._table)
        if not all(getattr(x, "_moves_as_gaussian", True) for x in regimes):
            return False
        return jnp.all(self._in_each(self.inner.has_density, particle[1], origin, now))

    def log_density(
        self, particle: Particle, origin: Origin | None, now: Moment
    ) -> Float[Array, ""]:
        regime, x = particle
        return safe_log(row(self._odds(origin, now), regime)) + self._in_regime(
            self.inner.log_density, x, regime, origin, now
        )


dynamics_of.register(JumpModel, JumpDynamics)
