"""How the package's own models are sampled, one particle at a time."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._contracts.results import Trajectories
from .._contracts.series import Observation
from .._discrete.hidden import DiscreteModel
from .._linear.system import GaussianModel
from .._numerics.algebra import pivots, safe_log
from .._numerics.angles import wrap
from .._numerics.gaussian import Affine, Gaussian, innovate, log_density, predict, update
from .._numerics.weights import one_hot, row
from .._particle.dynamics import Angles, Dynamics, Moment, Origin, Particle, dynamics_of
from .._particle.resampling import draw_index
from .._pytrees.parameters import changed
from .conditional import Conditional, moved, sample, seen, tangent


def log_normal(x: Array, law: Gaussian, observed: Array, angles: tuple[int, ...]) -> Array:
    """The covariance may be singular: off its support, the result is -inf."""
    nothing = Gaussian(law.mean[:1] * 0, jnp.zeros((1, 1), x.dtype))
    noise = Affine(jnp.zeros((len(x), 1), x.dtype), law.mean, law.cov)
    return log_density(innovate(nothing, noise, wrap(x, angles, law.mean), observed)[0])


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
        return moved(origin.step.model, origin.particle, origin.step.y)

    def _state(self, key: PRNGKeyArray, origin: Origin | None, now: Moment) -> Array:
        if origin is not None and isinstance(model := origin.step.model, Conditional):
            return wrap(
                model._draw_move(key, origin.particle, origin.step.y), self.model._angles[0]
            )
        return wrap(sample(key, self._law(origin, now)), self.model._angles[0])

    def _seen(self, x: Array, now: Moment) -> Gaussian:
        return seen(now.model, x, now.y.input)

    def has_density(self, particle: Particle, origin: Origin, now: Moment) -> Array | bool:
        if not getattr(origin.step.model, "_moves_as_gaussian", True):
            return False
        return pivots(self._law(origin, now).cov).used.all()

    def _weight(self, x: Array, now: Moment) -> Array:
        return log_normal(now.y.value, self._seen(x, now), now.y.observed, self.model._angles[1])

    def draw(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Float[Array, ""]]:
        if not self.model._contains_y:
            x = self._state(key, origin, now)
            return x, self._weight(x, now)
        law, (angles, observed_angles), y = self._law(origin, now), self.model._angles, now.y
        size = len(y.value)
        last_rows = jnp.eye(len(law.mean), dtype=y.value.dtype)[-size:]
        read = Affine(last_rows, 0 * y.value, jnp.zeros((size, size), y.value.dtype))
        given, innovation = update(
            law, read, wrap(y.value, observed_angles, law.mean[-size:]), y.observed
        )
        return wrap(sample(key, given, law.cov), angles), log_density(innovation)

    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Array]:
        for_x, for_y = jax.random.split(key)
        x = self._state(for_x, origin, now)
        return x, wrap(sample(for_y, self._seen(x, now)), self.model._angles[1])

    def lookahead(self, key: PRNGKeyArray, origin: Origin, now: Moment) -> Float[Array, ""]:
        """With the measure linearised at the mean of the move."""
        law = self._law(origin, now)
        expected = predict(law, tangent(lambda x: self._seen(x, now), law.mean))
        return log_normal(now.y.value, expected, now.y.observed, self.model._angles[1])

    def log_density(
        self, particle: Particle, origin: Origin | None, now: Moment
    ) -> Float[Array, ""]:
        if origin is not None and not getattr(origin.step.model, "_moves_as_gaussian", True):
            raise ValueError(
                "model: the move of a NonlinearSDE has no density, which Guided and a smoother of "
                "particles need; use Unscented"
            )
        move = log_normal(
            particle, self._law(origin, now), jnp.ones(len(particle), bool), self.model._angles[0]
        )
        return move if self.model._contains_y else move + self._weight(particle, now)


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
        state, score = draw_index(key, probs)
        particle, weight = self._observe(state, memory, now.model, now.y)
        return particle, weight + score

    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Array]:
        probs, memory = self._before(origin, now)
        for_state, for_y = jax.random.split(key)
        state = draw_index(for_state, probs)[0]
        component = now.model._component(state)
        y = now.model._emitter._draw(memory, for_y, component, now.y.input).astype(probs.dtype)
        given = changed(now.y, value=y, observed=jnp.ones(y.shape, bool))
        return self._observe(state, memory, now.model, given)[0], y

    def log_density(
        self, particle: Particle, origin: Origin | None, now: Moment
    ) -> Float[Array, ""]:
        probs, memory = self._before(origin, now)
        return (
            safe_log(row(probs, particle[0]))
            + self._observe(particle[0], memory, now.model, now.y)[1]
        )


dynamics_of.register(GaussianModel, GaussianDynamics)
dynamics_of.register(DiscreteModel, DiscreteDynamics)
