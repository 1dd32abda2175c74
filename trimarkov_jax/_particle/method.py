"""What the particle methods share: weighted particles, and their resampling."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._contracts.estimates import Pass, present
from .._contracts.method import Forward, Method, Step, forward
from .._contracts.model import Extent, Model, check_proper_start
from .._contracts.series import Series
from .._numerics.control import branch, each
from .._numerics.weights import normalise, zero_with_slope
from .._pytrees import checks
from .._runtime.batching import Batched, map_batch
from .dynamics import Particle
from .resampling import Scheme, ancestors, as_scheme, is_due

M = TypeVar("M", bound=Model)
B = TypeVar("B")
Out = TypeVar("Out")


class Cloud(NamedTuple):
    """Weighted particles. The weights sum to one; their logarithms keep what underflows."""

    particles: Particle
    log_weights: Float[Array, " N"]
    weights: Float[Array, " N"]

    @staticmethod
    def even(particles: Particle, dtype: DTypeLike) -> "Cloud":
        size = len(jax.tree.leaves(particles)[0])
        return Cloud(
            particles, jnp.full(size, -math.log(size), dtype), jnp.full(size, 1 / size, dtype)
        )

    @staticmethod
    def weighed(particles: Particle, prior: Array, evidence: Array) -> tuple["Cloud", Array]:
        """With the log-likelihood. If every weight is zero, the particles go on with equal ones."""
        weights, loglik = normalise(prior + evidence)
        logs = jnp.where(loglik == -jnp.inf, -math.log(len(weights)), prior + evidence - loglik)
        return Cloud(particles, logs, weights), loglik


def over_paths(fn: Callable[..., Out], mapped: PyTree, *shared: PyTree) -> Out:
    """Map over the first axis of `mapped`: many paths run as a batch of the engine."""
    if len(jax.tree.leaves(mapped)[0]) < 32:
        return each(lambda one: fn(one, *shared))(mapped)
    return map_batch(fn, Batched(mapped, 1), *shared)


class ParticleMethod(Method[M, B]):
    random: ClassVar[bool] = True
    particles: int = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    resampling: Scheme = eqx.field(static=True)

    @property
    def _effort(self) -> int:
        return max(1, self.particles // 16)

    def _configure(self, particles: int, threshold: float, resampling: Scheme) -> None:
        self.particles = checks.as_count("particles", particles)
        self.threshold = checks.as_fraction("threshold", threshold)
        self.resampling = as_scheme(resampling)

    def _prepare(self, model: M, extent: Extent) -> tuple[Self, M]:
        check_proper_start(model)
        return self, model

    def _survivors(self, key: PRNGKeyArray, cloud: Cloud) -> tuple[Particle, Array, Array]:
        """The particles that go on, their log-weights and their indices."""

        def resampled() -> tuple[Particle, Array, Array]:
            index = ancestors(key, cloud.weights, self.resampling)
            particles, logs = jax.tree.map(
                lambda x: x.at[index].get(mode="promise_in_bounds"), cloud[:2]
            )
            # The weights are equal, but keep their derivative: the gradient of the likelihood needs it.
            return particles, zero_with_slope(logs) - math.log(self.particles), index

        def untouched() -> tuple[Particle, Array, Array]:
            return cloud.particles, cloud.log_weights, jnp.arange(self.particles, dtype=jnp.int32)

        return branch(is_due(cloud.weights, self.threshold), resampled, untouched)

    def _filter(self, model: M, series: Series) -> Pass:
        return self._forward(model, series).result

    def _forward(
        self, model: M, series: Series, apart: tuple[Step[B], Step[B]] | None = None
    ) -> Forward[B]:
        (steps, outcome), beliefs, last = forward(self, model, series, apart)
        failed = ~jnp.isfinite(present(steps.step_loglik))
        outcome = outcome._replace(failed_step=jnp.where(failed.any(), jnp.argmax(failed), -1))
        return Forward(Pass(steps, outcome), beliefs, last)
