"""The one form to which classical, pairwise and triplet models reduce."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import Estimates
from .._contracts.geometry import Geometry
from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._numerics.algebra import nonnegative, root
from .._numerics.gaussian import Affine, Gaussian
from .._pytrees.parameters import changed, varying_values, with_step


class System(NamedTuple):
    """One step of a hidden vector `s`: `measure` gives y[t] from s[t], and `move` gives s[t+1].

    `cross` is the covariance of the noise of the move with that of the measure, if there is one.
    """

    move: Affine
    measure: Affine
    cross: Float[Array, "n m"] | None = None

    def noise_cov(self) -> Float[Array, "m+n m+n"]:
        """The covariance of the noise of the measure stacked on that of the move."""
        cross = jnp.zeros_like(self.measure.matrix.T) if self.cross is None else self.cross
        return jnp.block([[self.measure.cov, cross.T], [cross, self.move.cov]])


class GaussianModel(Model):
    """A model whose hidden vector starts with the state, then the auxiliary process if any."""

    @abc.abstractmethod
    def _prior(self) -> Gaussian:
        """The law of the hidden vector at time 0. Diffuse states are held at their mean."""

    @property
    def _state(self) -> slice:
        """Where the state lies in the hidden vector."""
        return slice(0, getattr(self, "state_dim", 0))

    @property
    def _aux(self) -> slice | None:
        """Where the auxiliary process lies, if there is one."""
        size = getattr(self, "aux_dim", 0)
        return slice(self._state.stop, self._state.stop + size) if size else None

    @property
    def _hidden_dim(self) -> int:
        return (self._aux or self._state).stop

    @property
    def _contains_y(self) -> bool:
        """Whether the hidden vector ends with the observation of its own step."""
        return False

    @property
    def _angles(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The indices of the angles in the hidden vector, and in y."""
        return (), ()

    @property
    def _geometry(self) -> Geometry:
        return Geometry(tuple(i for i in self._angles[0] if i < self._state.stop))

    @property
    def _observation_angles(self) -> tuple[int, ...]:
        return self._angles[1]

    @property
    def _diffuse_states(self) -> tuple[int, ...]:
        return ()

    def _moments(self, hidden: Gaussian) -> Estimates[None]:
        """The law of the hidden vector, as that of the state and of the auxiliary process."""
        state, aux = self._state, self._aux
        hidden = Gaussian(hidden.mean, nonnegative(hidden.cov))
        moments = Estimates(hidden.mean[state], hidden.cov[state, state])
        if aux is not None:
            moments.aux_mean, moments.aux_cov = hidden.mean[aux], hidden.cov[aux, aux]
        return moments

    def _paths(self, hidden: Float[Array, "*T n"]) -> Trajectories:
        aux = {} if self._aux is None else {"aux": hidden[..., self._aux]}
        return Trajectories(states=hidden[..., self._state], **aux)


class LinearModel(GaussianModel):
    @abc.abstractmethod
    def _system(self, u: Float[Array, " nu"] | None) -> System:
        """The step, for a model that holds the parameters of one series at one time."""

    def _noise_root(self, u: Float[Array, " nu"] | None) -> Array:
        return root(self._system(u).noise_cov())

    def _simulate(
        self, key: PRNGKeyArray, steps: int, inputs: Float[Array, "T nu"] | None
    ) -> Trajectories:
        hidden, y = self._draw(key, steps, inputs)
        return changed(self._paths(hidden[:-1]), observations=y)

    def _draw(
        self, key: PRNGKeyArray, steps: int, inputs: Float[Array, "T nu"] | None
    ) -> tuple[Float[Array, "T+1 n"], Float[Array, "T m"]]:
        def step(
            hidden: Array, now: tuple[list[Array], Array | None, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            parameters, u, white = now
            model = with_step(self, parameters)
            move, measure, _ = model._system(u)
            v, w = jnp.split(model._noise_root(u) @ white, [len(measure.cov)])
            y = measure.matrix @ hidden + measure.offset + v
            return move.matrix @ hidden + move.offset + w, (hidden, y)

        mean, cov = self._prior()
        size = len(mean) + (self.observation_dim or 0)
        white = jax.random.normal(key, (steps + 1, size), mean.dtype)
        first = mean + root(cov) @ white[0, : len(mean)]
        last, (hidden, y) = lax.scan(step, first, (varying_values(self), inputs, white[1:]))
        return jnp.concatenate([hidden, last[None]]), y
