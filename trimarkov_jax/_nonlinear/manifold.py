"""A state on a manifold, such as an attitude, and the flat charts in which a filter handles it."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._contracts.geometry import Geometry
from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._contracts.series import Observation
from .._numerics.algebra import symmetric
from .._numerics.angles import wrap
from .._numerics.gaussian import Gaussian
from .._particle.dynamics import Angles, Dynamics, Moment, Origin, dynamics_of, simulate
from .._pytrees import checks
from .._pytrees.checks import shaped
from .._pytrees.parameters import Parameter, parameter, values_of
from .._runtime.user_code import as_module, invoke
from .conditional import Conditional, sample
from .dynamics import log_normal

Function = Callable[..., ArrayLike]

_ROUNDS_OF_A_MEAN = 4


class ManifoldGaussian(Model):
    """A nonlinear model whose state is a point of a manifold, with Gaussian noise in its tangent space.

        x[0] = plus(initial_mean, e),          e ~ N(0, initial_cov)
        y[t] = h(x[t], u[t]) + v[t],           v[t] ~ N(0, R)
        x[t+1] = plus(f(x[t], u[t]), w[t]),    w[t] ~ N(0, Q)

    A point has p entries and a tangent vector n. A result's `mean` is a point, and its `cov` is that
    of `minus(x, mean)`.

    Args:
        transition: f, from a point to a point.
        transition_cov: Q, n×n.
        observation: h.
        observation_cov: R.
        initial_mean: a point. A fit leaves it as it is.
        initial_cov: n×n.
        plus: `(point, vector) -> point`. Its derivative must be finite at a vector of zero.
        minus: `(other, point) -> vector`, which `plus` adds to the point to give the other. Its
            derivative must be finite where they are equal.
        observation_angles: the indices of the entries of y that are angles, in radians.
    """

    transition: Function
    observation: Function
    plus: Function
    minus: Function
    transition_cov: Float[Array, "*batch n n"] = parameter("n", "n", kind="cov")
    observation_cov: Float[Array, "*batch ny ny"] = parameter("ny", "ny", kind="cov")
    initial_mean: Float[Array, "*batch p"] = parameter("p", kind="fixed")
    initial_cov: Float[Array, "*batch n n"] = parameter("n", "n", kind="cov")
    observation_angles: tuple[int, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        transition: Function,
        transition_cov: Parameter,
        observation: Function,
        observation_cov: Parameter,
        initial_mean: Parameter,
        initial_cov: Parameter,
        *,
        plus: Function,
        minus: Function,
        observation_angles: Sequence[int] = (),
    ) -> None:
        self.transition = as_module("transition", transition)
        self.observation = as_module("observation", observation)
        self.plus, self.minus = as_module("plus", plus), as_module("minus", minus)
        self._assign(
            transition_cov=transition_cov,
            observation_cov=observation_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
        )
        self.observation_angles = checks.as_angles(
            "observation_angles", observation_angles, self.observation_dim
        )

    @property
    def state_dim(self) -> int:
        """The number of entries of a tangent vector."""
        return self.initial_cov.shape[-1]

    @property
    def observation_dim(self) -> int:
        """The number of entries of y."""
        return values_of(self.observation_cov).shape[-1]

    @property
    def _input_dim(self) -> None:
        return None

    @property
    def _geometry(self) -> Geometry:
        return Geometry((), self.minus)

    @property
    def _observation_angles(self) -> tuple[int, ...]:
        return self.observation_angles

    def _plus(self, point: Array, vector: Array) -> Float[Array, " p"]:
        return shaped("plus", invoke(self.plus, point, vector), point.shape, point.dtype)

    def _minus(self, other: Array, point: Array) -> Float[Array, " n"]:
        return shaped("minus", invoke(self.minus, other, point), (self.state_dim,), point.dtype)

    def _move(self, point: Array, u: Array | None) -> Float[Array, " p"]:
        return shaped("transition", invoke(self.transition, point, u), point.shape, point.dtype)

    def _seen(self, point: Array, u: Array | None) -> Gaussian:
        mean = invoke(self.observation, point, u)
        mean = shaped("observation", mean, (self.observation_dim,), point.dtype)
        return Gaussian(mean, self.observation_cov)

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        return simulate(self, key, steps, inputs)


class Chart(Conditional):
    """One step in flat coordinates: about the point `here`, and after the move about `there`."""

    model: ManifoldGaussian
    here: Float[Array, " p"]
    there: Float[Array, " p"]

    @property
    def observation_dim(self) -> int:
        return self.model.observation_dim

    @property
    def _angles(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (), self.model.observation_angles

    def _prior(self) -> Gaussian:
        cov = symmetric(self.model.initial_cov)
        return Gaussian(jnp.zeros_like(cov[0]), cov)

    def _seen(self, hidden: Array, u: Array | None) -> Gaussian:
        return self.model._seen(self.model._plus(self.here, hidden), u)

    def _moved(self, hidden: Array, y: Observation) -> Gaussian:
        point = self.model._move(self.model._plus(self.here, hidden), y.input)
        return Gaussian(self.model._minus(point, self.there), self.model.transition_cov)

    def _move_cov(self, hidden: Array, u: Array | None) -> Float[Array, "n n"]:
        return self.model.transition_cov


class ManifoldDynamics(Dynamics):
    """Densities are those of the tangent vector, which are the manifold's own for small noise."""

    def __init__(self, model: ManifoldGaussian) -> None:
        self.model = model

    def paths(self, particle: Array) -> Trajectories:
        return Trajectories(states=particle)

    def angles(self) -> Angles:
        return Angles(observations=self.model.observation_angles)

    def state_moments(self, states: PyTree, weights: Array) -> tuple[Array, Array]:
        """The mean is the point from which the particles' tangent vectors average to zero."""

        def vectors(centre: Array) -> Array:
            return jax.vmap(self.model._minus, (0, None))(states, centre)

        mean = lax.fori_loop(
            0,
            _ROUNDS_OF_A_MEAN,
            lambda _, centre: self.model._plus(centre, weights @ vectors(centre)),
            states[jnp.argmax(weights)],
        )
        spread = vectors(mean)
        return mean, (spread.T * weights) @ spread

    def _law(self, origin: Origin | None, now: Moment) -> tuple[Array, Gaussian]:
        """A point, and the noise that is added to it."""
        if origin is None:
            centre, cov = now.model.initial_mean, now.model.initial_cov
        else:
            x, (model, y) = origin
            centre, cov = model._move(x, y.input), model.transition_cov
        return centre, Gaussian(jnp.zeros_like(cov[0]), cov)

    def _state(self, key: PRNGKeyArray, origin: Origin | None, now: Moment) -> Array:
        centre, noise = self._law(origin, now)
        return now.model._plus(centre, sample(key, noise))

    def _weight(self, x: Array, now: Moment) -> Array:
        law = now.model._seen(x, now.y.input)
        return log_normal(now.y.value, law, now.y.observed, self.model.observation_angles)

    def draw(self, key: PRNGKeyArray, origin: Origin | None, now: Moment) -> tuple[Array, Array]:
        x = self._state(key, origin, now)
        return x, self._weight(x, now)

    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Array, Array]:
        for_x, for_y = jax.random.split(key)
        x = self._state(for_x, origin, now)
        y = sample(for_y, now.model._seen(x, now.y.input))
        return x, wrap(y, self.model.observation_angles)

    def log_density(self, particle: Array, origin: Origin | None, now: Moment) -> Array:
        centre, noise = self._law(origin, now)
        everything = jnp.ones(len(noise.mean), bool)
        move = log_normal(now.model._minus(particle, centre), noise, everything, ())
        return move + self._weight(particle, now)


dynamics_of.register(ManifoldGaussian, ManifoldDynamics)
