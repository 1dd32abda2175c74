"""What a particle filter asks of a model, for one particle."""

import abc
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._contracts.estimates import present
from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series, sweep
from .._numerics.weights import normalise
from .._pytrees.parameters import at_time, changed, map_leaves

Particle: TypeAlias = PyTree
"""The state, with whatever else its family must carry along."""

M = TypeVar("M", bound=Model)
Out = TypeVar("Out")


class Angles(NamedTuple):
    """The indices of the entries that are angles."""

    states: tuple[int, ...] = ()
    aux: tuple[int, ...] = ()
    observations: tuple[int, ...] = ()


class Moment(NamedTuple, Generic[M]):
    """The model and the data of one step."""

    model: M
    y: Observation

    def stored(self) -> "Moment[M]":
        """Without what cannot change with time: functions, maps and networks are not carried along."""
        model = map_leaves(lambda leaf: None if leaf.axes is None else leaf.value, self.model)
        return Moment(model, changed(self.y, key=None, padding=None))

    def restored(self, stored: "Moment[M]") -> "Moment[M]":
        return Moment(eqx.combine(stored.model, self.model), stored.y)


class Origin(NamedTuple, Generic[M]):
    """The particle that is moved, and the step that it leaves."""

    particle: Particle
    step: Moment[M]


class Dynamics(abc.ABC):
    """`origin` is None at the first step."""

    guidable = False
    """Whether a particle is just the state, so that a proposal can draw it."""

    @abc.abstractmethod
    def draw(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Float[Array, ""]]:
        """A particle for this step, and the log of the weight that y gives it."""

    def has_density(self, particle: Particle, origin: Origin, now: Moment) -> Array | bool:
        """Whether `log_density` has a fixed support, and so can give the gradient. See `gradients.py`."""
        return False

    def is_discrete(self, origin: Origin | None) -> bool:
        """Whether the last such `draw` jumps with the parameters, so that only the density can give it."""
        return False

    def log_move(self, particle: Particle, origin: Origin | None, now: Moment) -> Array | None:
        """The density of the move alone, if the user wrote it and may have left out a constant."""
        return None

    def each(self, fn: Callable[..., Out], *particles: PyTree) -> Out:
        return jax.vmap(fn)(*particles)

    @abc.abstractmethod
    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Particle, Array]:
        """A particle and its observation, without looking at y."""

    @abc.abstractmethod
    def log_density(
        self, particle: Particle, origin: Origin | None, now: Moment
    ) -> Float[Array, ""]:
        """The joint log-density of the particle and of y, given the origin."""

    @abc.abstractmethod
    def paths(self, particle: Particle) -> Trajectories:
        """What the particle says of its step."""

    def lookahead(self, key: PRNGKeyArray, origin: Origin, now: Moment) -> Float[Array, ""]:
        """A guess of the log-density of y given the origin: here, from a few trial moves."""
        weights = jax.vmap(lambda own: self.draw(own, origin, now)[1])(jax.random.split(key, 4))
        return normalise(weights)[1]

    def angles(self) -> Angles:
        return Angles()

    def state_moments(self, states: PyTree, weights: Array) -> tuple[Array, Array] | None:
        """The mean and the covariance, for states that cannot simply be averaged."""
        return None

    def counts(self) -> tuple[int, int]:
        """The numbers of regimes and of auxiliary labels; 0 for what is not discrete."""
        return 0, 0

    def simulates(self) -> bool:
        return True


@functools.singledispatch
def dynamics_of(model: Model) -> Dynamics | None:
    """Each family registers its own; None if the model cannot be sampled step by step."""
    return None


def with_gaps(y: Observation) -> Array:
    """y as a user's function sees it: NaN for the missing entries of a step that has some."""
    return jnp.where(y.observed | ~y.observed.any(), y.value, jnp.nan)


def blank(model: Model, size: int, u: Array | None, dtype: DTypeLike) -> Moment:
    return Moment(model, Observation(jnp.zeros(size, dtype), jnp.ones(size, bool), u, jnp.int32(0)))


def trajectory(
    model: Model, key: PRNGKeyArray, steps: int, inputs: Array | None
) -> tuple[Particle, Array]:
    """The particles and observations of one simulated run."""
    dynamics = present(dynamics_of(model))

    def seen(now: Moment, y: Array) -> Moment:
        value = y.astype(jnp.result_type(y, float) if y.dtype.kind != "f" else y.dtype)
        whole = changed(now.y, value=value, observed=jnp.ones(y.shape, bool))
        return Moment(now.model, whole).stored()

    def step(
        model: Model, carry: tuple[Particle, Moment], y: Observation, _: None
    ) -> tuple[tuple[Particle, Moment], tuple[Particle, Array]]:
        now, key = Moment(model, y), y.key
        assert key is not None
        particle, value = lax.cond(
            y.index == 0,
            lambda: first,
            lambda: dynamics.simulate(key, Origin(carry[0], now.restored(carry[1])), now),
        )
        return (particle, seen(now, value)), (particle, value)

    series = Series.to_draw(steps, inputs, key)
    start = blank(at_time(model, 0), 0, None if inputs is None else inputs[0], float)
    first = dynamics.simulate(jax.random.fold_in(key, 0), None, start)
    return sweep(step, (first[0], seen(start, first[1])), model, series)[1]


def simulate(model: Model, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
    dynamics = present(dynamics_of(model))
    particles, y = trajectory(model, key, steps, inputs)
    return changed(jax.vmap(dynamics.paths)(particles), observations=y)
