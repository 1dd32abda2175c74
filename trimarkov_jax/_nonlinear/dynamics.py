"""How the package's own models are sampled, one particle at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._contracts.results import Trajectories
from .._contracts.series import Observation
from .._discrete.hidden import DiscreteModel
from .._linear.recursions import decorrelated
from .._linear.system import GaussianModel, LinearModel, System
from .._numerics.algebra import root, safe_log
from .._numerics.angles import wrap
from .._numerics.gaussian import Affine, Gaussian, innovate, log_density, predict, update
from .._numerics.weights import one_hot, pick, row
from .._particle.dynamics import Angles, Dynamics, Moment, Origin, Particle, dynamics_of
from .._particle.resampling import zero_with_slope
from .._pytrees.parameters import changed
from .._switching.system import JumpModel, entry, stack, with_chain
from .taylor import tangent

Out = TypeVar("Out")


def _sample(key: PRNGKeyArray, law: Gaussian, scale: Array | None = None) -> Array:
    return law.mean + root(law.cov, scale) @ jax.random.normal(key, law.mean.shape, law.mean.dtype)


def _log_normal(x: Array, law: Gaussian, observed: Array, angles: tuple[int, ...]) -> Array:
    """The covariance may be singular: off its support, the result is -inf."""
    nothing = Gaussian(law.mean[:1] * 0, jnp.zeros((1, 1), x.dtype))
    noise = Affine(jnp.zeros((len(x), 1), x.dtype), law.mean, law.cov)
    return log_density(innovate(nothing, noise, wrap(x, angles, law.mean), observed)[0])


def _choose(key: PRNGKeyArray, probs: Array) -> tuple[Array, Array]:
    """An index, and a log-weight of zero that carries the derivative of its probability."""
    index = pick(probs, jax.random.uniform(key, (), probs.dtype))
    return index, zero_with_slope(safe_log(row(probs, index)))


class GaussianDynamics(Dynamics):
    """Where the hidden vector contains y, the rest of it is drawn given y: the optimal proposal."""

    def __init__(self, model: GaussianModel) -> None:
        self.model = model
        self.guidable = not model._contains_y and getattr(model, "timing", None) is None

    def paths(self, particle: Array) -> Trajectories:
        return self.model._paths(particle)

    def angles(self) -> Angles:
        hidden, observed = self.model._angles
        states, aux = (
            tuple(i - part.start for i in hidden if part and part.start <= i < part.stop)
            for part in (self.model._state, self.model._aux)
        )
        return Angles(states, aux, observed)

    def _law(self, origin: Origin | None, now: Moment) -> Gaussian:
        if origin is None:
            return now.model._prior()
        x, (model, y) = origin
        if isinstance(model, LinearModel | System):
            system = model if isinstance(model, System) else model._system(y.input)
            move = decorrelated(system, y.value, y.observed)
            return Gaussian(move.matrix @ x + move.offset, move.cov)
        return Gaussian(*model._move_given(x, y))

    def _seen(self, x: Array, now: Moment) -> Gaussian:
        if isinstance(now.model, LinearModel):
            measure = now.model._system(now.y.input).measure
            return Gaussian(measure.matrix @ x + measure.offset, measure.cov)
        return Gaussian(now.model._measure(x, now.y.input), now.model._measure_cov())

    def _weight(self, x: Array, now: Moment) -> Array:
        return _log_normal(now.y.value, self._seen(x, now), now.y.observed, self.model._angles[1])

    def draw(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Float[Array, ""]]:
        law, (angles, observed_angles), y = self._law(origin, now), self.model._angles, now.y
        if not self.model._contains_y:
            x = wrap(_sample(key, law), angles)
            return x, self._weight(x, now)
        size = len(y.value)
        read = Affine(
            jnp.eye(len(law.mean), dtype=y.value.dtype)[-size:],
            0 * y.value,
            jnp.zeros((size, size), y.value.dtype),
        )
        given, innovation = update(
            law, read, wrap(y.value, observed_angles, law.mean[-size:]), y.observed
        )
        return wrap(_sample(key, given, law.cov), angles), log_density(innovation)

    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Array]:
        for_x, for_y = jax.random.split(key)
        x = wrap(_sample(for_x, self._law(origin, now)), self.model._angles[0])
        return x, wrap(_sample(for_y, self._seen(x, now)), self.model._angles[1])

    def lookahead(self, key: PRNGKeyArray, origin: Origin, now: Moment) -> Float[Array, ""]:
        """With the measure linearised at the mean of the move."""
        law = self._law(origin, now)
        expected = predict(law, tangent(lambda x: self._seen(x, now), law.mean))
        return _log_normal(now.y.value, expected, now.y.observed, self.model._angles[1])

    def log_density(
        self, particle: Particle, origin: Origin | None, now: Moment
    ) -> Float[Array, ""]:
        move = _log_normal(
            particle, self._law(origin, now), jnp.ones(len(particle), bool), self.model._angles[0]
        )
        return move if self.model._contains_y else move + self._weight(particle, now)


class JumpDynamics(Dynamics):
    """A particle is (state of the chain, hidden vector)."""

    def __init__(self, model: JumpModel) -> None:
        self.count, self.axes = model.regime_count, model._axes
        self.inner = GaussianDynamics(model._table[0][0])

    def paths(self, particle: Particle) -> Trajectories:
        return with_chain(self.inner.paths(particle[1]), self.axes.paths(particle[0]))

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

        def under(i: int, j: int) -> Out:
            inner = None
            if origin is not None:
                model, y = origin.step
                own = (
                    model._between(before, jnp.int32(j), y.input)
                    if model._is_correlated
                    else model._table[i][j]
                )
                inner = Origin(origin.particle[1], Moment(own, y))
            return fn(first, inner, Moment(now.model._table[i][j], now.y))

        table = stack(
            [stack([under(i, j) for j in range(self.count)]) for i in range(len(now.model._table))]
        )
        return entry(table, before, regime)

    def draw(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Float[Array, ""]]:
        for_regime, for_x = jax.random.split(key)
        regime, score = _choose(for_regime, self._odds(origin, now))
        x, weight = self._in_regime(self.inner.draw, for_x, regime, origin, now)
        return (regime, x), weight + score

    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Array]:
        for_regime, for_x = jax.random.split(key)
        regime = _choose(for_regime, self._odds(origin, now))[0]
        x, y = self._in_regime(self.inner.simulate, for_x, regime, origin, now)
        return (regime, x), y

    def log_density(
        self, particle: Particle, origin: Origin | None, now: Moment
    ) -> Float[Array, ""]:
        regime, x = particle
        return safe_log(row(self._odds(origin, now), regime)) + self._in_regime(
            self.inner.log_density, x, regime, origin, now
        )


class DiscreteDynamics(Dynamics):
    """A particle is (state, what the emission remembers)."""

    def __init__(self, model: DiscreteModel) -> None:
        self.model = model

    def paths(self, particle: Particle) -> Trajectories:
        return self.model._paths(particle[0])

    def counts(self) -> tuple[int, int]:
        return self.model._axes.regimes, self.model._axes.labels

    def simulates(self) -> bool:
        return self.model.observation_dim is not None

    def _before(self, origin: Origin | None, now: Moment) -> tuple[Array, PyTree]:
        if origin is None:
            return now.model._first(), now.model._emitter._start()
        return row(origin.step.model._move(origin.step.y), origin.particle[0]), origin.particle[1]

    def _observe(
        self, state: Array, memory: PyTree, model: DiscreteModel, y: Observation
    ) -> tuple[Particle, Array]:
        logs, _, memory = model._emitter._observe(memory, y)
        own = model._component(state)
        certain = jnp.outer(one_hot(own, len(logs), logs.dtype), jnp.ones_like(logs))
        return (state, model._emitter._mix(memory, lambda: certain)), row(logs, own)

    def draw(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Float[Array, ""]]:
        probs, memory = self._before(origin, now)
        state, score = _choose(key, probs)
        particle, weight = self._observe(state, memory, now.model, now.y)
        return particle, weight + score

    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Array]:
        probs, memory = self._before(origin, now)
        for_state, for_y = jax.random.split(key)
        state = _choose(for_state, probs)[0]
        y = now.model._emitter._draw(
            memory, for_y, now.model._component(state), now.y.input
        ).astype(probs.dtype)
        seen = changed(now.y, value=y, observed=jnp.ones(y.shape, bool))
        return self._observe(state, memory, now.model, seen)[0], y

    def log_density(
        self, particle: Particle, origin: Origin | None, now: Moment
    ) -> Float[Array, ""]:
        probs, memory = self._before(origin, now)
        return (
            safe_log(row(probs, particle[0]))
            + self._observe(particle[0], memory, now.model, now.y)[1]
        )


dynamics_of.register(GaussianModel, GaussianDynamics)
dynamics_of.register(JumpModel, JumpDynamics)
dynamics_of.register(DiscreteModel, DiscreteDynamics)
