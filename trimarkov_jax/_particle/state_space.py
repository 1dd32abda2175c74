"""Models given by the user's own samplers and densities."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._numerics.weights import zero_with_slope
from .._pytrees.checks import like, shaped
from .._runtime.batching import map_particles
from .._runtime.user_code import as_module, invoke
from .dynamics import Dynamics, Moment, Origin, Particle, dynamics_of, simulate, with_gaps
from .gradients import can_jump, has_moving_edge, pathwise

UserFunction = Callable[..., PyTree]
Out = TypeVar("Out")


class UserModel(Model):
    sample_initial: UserFunction
    sample_transition: UserFunction
    log_likelihood: UserFunction
    sample_observation: UserFunction | None = None
    log_transition: UserFunction | None = None
    log_initial: UserFunction | None = None

    def __init__(
        self,
        sample_initial: UserFunction,
        sample_transition: UserFunction,
        log_likelihood: UserFunction,
        sample_observation: UserFunction | None = None,
        *,
        log_transition: UserFunction | None = None,
        log_initial: UserFunction | None = None,
    ) -> None:
        self.sample_initial = as_module("sample_initial", sample_initial)
        self.sample_transition = as_module("sample_transition", sample_transition)
        self.log_likelihood = as_module("log_likelihood", log_likelihood)
        optional = {
            "sample_observation": sample_observation,
            "log_transition": log_transition,
            "log_initial": log_initial,
        }
        for name, fn in optional.items():
            setattr(self, name, None if fn is None else as_module(name, fn))

    @property
    def observation_dim(self) -> None:
        """None: the data decide."""
        return None

    @property
    def _input_dim(self) -> None:
        return None

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        return simulate(self, key, steps, inputs)

    def _given(self, name: str, purpose: str) -> UserFunction:
        if (fn := getattr(self, name)) is None:
            raise ValueError(f"{name} is required {purpose}; give it to {type(self).__name__}")
        return fn


class StateSpace(UserModel):
    """Any hidden Markov model that can be sampled. The state `x` is any pytree of arrays.

    `u` is the step's input, or None. `y` has shape (ny,), with NaN for the missing entries of a step
    that has some; a step that is wholly missing is skipped.

    Args:
        sample_initial: `(key) -> x`.
        sample_transition: `(key, x, u) -> next x`.
        log_likelihood: `(x, y, u) ->` the log-density of y.
        sample_observation: `(key, x, u) -> y`, for `simulate` and for forecasts of y.
        log_transition: `(x, next x, u) ->` the log-density of the move, for smoothing, `Guided`,
            `cramer_rao`, and a gradient that has less noise and allows discrete moves.
        log_initial: `(x) ->` the log-density of the first state, for `cramer_rao` and that gradient.
    """


class PairwiseStateSpace(UserModel):
    """As `StateSpace`, where only the pair (x, y) is Markov.

    `previous` is the pair (x, y) of the step before, or None at the first step. A missing y is drawn
    with `sample_observation`; a step must be wholly observed or wholly missing.

    Args:
        sample_initial: `(key) -> x`.
        sample_transition: `(key, x, y, u) -> next x`.
        log_likelihood: `(x, y, u, previous)`.
        sample_observation: `(key, x, u, previous) -> y`.
        log_transition: `(x, y, next x, u)`.
        log_initial: `(x)`.
    """


class UserDynamics(Dynamics):
    """A pairwise particle is (x, y), since a missing y differs from one to the next."""

    def __init__(self, model: UserModel) -> None:
        self.pairwise = isinstance(model, PairwiseStateSpace)
        self.guidable = not self.pairwise
        self._simulates = model.sample_observation is not None
        self._discrete: set[str] = set()

    def each(self, fn: Callable[..., Out], *particles: PyTree) -> Out:
        return map_particles(fn, *particles)

    def simulates(self) -> bool:
        return self._simulates

    def paths(self, particle: Particle) -> Trajectories:
        return Trajectories(states=particle[0] if self.pairwise else particle)

    def _left(self, origin: Origin) -> tuple[PyTree, ...]:
        return tuple(origin.particle) if self.pairwise else (origin.particle,)

    def _previous(self, origin: Origin | None) -> tuple[PyTree, ...]:
        return (None if origin is None else origin.particle,) if self.pairwise else ()

    def _state(self, key: PRNGKeyArray, origin: Origin | None, now: Moment[UserModel]) -> PyTree:
        if origin is None:
            return jax.tree.map(jnp.asarray, invoke(now.model.sample_initial, key))
        state = invoke(now.model.sample_transition, key, *self._left(origin), origin.step.y.input)
        return like("sample_transition", state, self._left(origin)[0])

    def _observation(
        self, key: PRNGKeyArray, x: PyTree, origin: Origin | None, now: Moment[UserModel]
    ) -> Array:
        sample = now.model._given("sample_observation", "to draw y")
        y = invoke(sample, key, x, now.y.input, *self._previous(origin))
        if jnp.ndim(y) > 1:
            raise ValueError(
                f"sample_observation must return a vector or a number, not shape {jnp.shape(y)}"
            )
        return jnp.atleast_1d(y)

    def _weight(self, x: PyTree, y: Array, origin: Origin | None, now: Moment[UserModel]) -> Array:
        weight = invoke(now.model.log_likelihood, x, y, now.y.input, *self._previous(origin))
        return shaped("log_likelihood", weight, (), now.y.value.dtype)

    def draw(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment[UserModel]
    ) -> tuple[Particle, Float[Array, ""]]:
        y, seen = with_gaps(now.y), now.y.observed.any()
        key, for_y = jax.random.split(key) if self.pairwise else (key, key)
        x = self._differentiable_state(key, origin, now)
        weight = jnp.where(seen, self._weight(x, y, origin, now), 0)
        if not self.pairwise:
            return x, weight
        if not self._simulates:
            return (x, jnp.where(seen, y, jnp.nan)), weight
        sample = functools.partial(self._observation, x=x, origin=origin, now=now)
        drawn = sample(for_y).astype(y.dtype)
        if can_jump(sample, for_y):
            drawn = lax.stop_gradient(drawn)
            weight += zero_with_slope(jnp.where(seen, 0, self._weight(x, drawn, origin, now)))
        return (x, jnp.where(seen, y, drawn)), weight

    def _differentiable_state(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment[UserModel]
    ) -> PyTree:
        sampler, density = _names(origin)
        sample = functools.partial(self._state, origin=origin, now=now)
        if getattr(now.model, density) is None:
            return pathwise(sampler, f"give the model its {density}", sample, key)
        if not can_jump(sample, key):
            return sample(key)
        self._discrete.add(sampler)
        return lax.stop_gradient(sample(key))

    def is_discrete(self, origin: Origin | None) -> bool:
        return _names(origin)[0] in self._discrete

    def has_density(self, particle: Particle, origin: Origin, now: Moment[UserModel]) -> bool:
        return now.model.log_transition is not None and not has_moving_edge(
            lambda x: self.log_move(x, origin, now), particle
        )

    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment[UserModel]
    ) -> tuple[Particle, Array]:
        for_x, for_y = jax.random.split(key)
        x = self._state(for_x, origin, now)
        y = self._observation(for_y, x, origin, now)
        return (x, y) if self.pairwise else x, y

    def log_density(
        self, particle: Particle, origin: Origin | None, now: Moment[UserModel]
    ) -> Float[Array, ""]:
        x, y = particle if self.pairwise else (particle, with_gaps(now.y))
        weight = jnp.where(self.pairwise | now.y.observed.any(), self._weight(x, y, origin, now), 0)
        return self.log_move(particle, origin, now) + weight

    def log_move(self, particle: Particle, origin: Origin | None, now: Moment[UserModel]) -> Array:
        x, name = particle[0] if self.pairwise else particle, _names(origin)[1]
        fn = now.model._given(name, "for smoothing, Guided and cramer_rao")
        given = (x,) if origin is None else (*self._left(origin), x, origin.step.y.input)
        return shaped(name, invoke(fn, *given), (), now.y.value.dtype)


def _names(origin: Origin | None) -> tuple[str, str]:
    """Of the user's sampler of this step, and of its density."""
    step = "initial" if origin is None else "transition"
    return f"sample_{step}", f"log_{step}"


dynamics_of.register(UserModel, UserDynamics)
