"""Markov chains on whitened coordinates. Each adapts its own step; `run.py` adapts the whitening."""

import abc
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._io.extras import require
from .._numerics.control import choose
from .._pytrees import checks
from .._pytrees.module import Module

Density: TypeAlias = Callable[[Array, PRNGKeyArray], Array]


class Walker(NamedTuple):
    """One chain. `gradient` is None for a sampler that has no use for it."""

    position: Float[Array, " n"]
    log_density: Float[Array, ""]
    gradient: Float[Array, " n"] | None


class Move(NamedTuple):
    acceptance: Float[Array, ""]
    diverged: Bool[Array, ""]
    evaluations: Int[Array, ""]
    energy: Float[Array, ""] | None = None
    """The Hamiltonian after the move, if the sampler has one."""


class ParameterSampler(Module):
    target_acceptance: eqx.AbstractVar[float]

    @abc.abstractmethod
    def _begin(self, density: Density, position: Array, key: PRNGKeyArray) -> Walker: ...

    @abc.abstractmethod
    def _move(
        self, density: Density, walker: Walker, step: Array, key: PRNGKeyArray
    ) -> tuple[Walker, Move]: ...

    @abc.abstractmethod
    def _steps(self, size: int) -> tuple[float, float, float]:
        """For a standard Gaussian: the usual step, and the least and the most that adaptation may reach."""


class NUTS(ParameterSampler):
    """BlackJAX's no-U-turn sampler, for any differentiable likelihood; the default.

    It needs the extra `bayes`.

    Args:
        target_acceptance: what the step is adapted to; a higher one gives fewer divergences.
        max_depth: a move takes at most 2 to this power gradients.
    """

    target_acceptance: float = eqx.field(static=True)
    max_depth: int = eqx.field(static=True)

    def __init__(self, target_acceptance: float = 0.8, max_depth: int = 8) -> None:
        self.target_acceptance = checks.as_fraction("target_acceptance", target_acceptance)
        self.max_depth = checks.as_count("max_depth", max_depth)

    def _begin(self, density: Density, position: Array, key: PRNGKeyArray) -> Walker:
        return Walker(position, *jax.value_and_grad(density)(position, key))

    def _move(
        self, density: Density, walker: Walker, step: Array, key: PRNGKeyArray
    ) -> tuple[Walker, Move]:
        mcmc = blackjax().mcmc
        state, info = mcmc.nuts.build_kernel()(
            key,
            mcmc.hmc.HMCState(*walker),
            lambda x: density(x, key),
            step,
            jnp.ones_like(walker.position),
            self.max_depth,
        )
        return Walker(*state), Move(
            info.acceptance_rate, info.is_divergent, info.num_integration_steps, info.energy
        )

    def _steps(self, size: int) -> tuple[float, float, float]:
        return size**-0.25, 0, math.inf


class ParticleMH(ParameterSampler):
    """Metropolis-Hastings with a random walk, for any likelihood that is exact or unbiased.

    Args:
        particles: of the filter that it takes by default, for a model with no exact likelihood.
        thin: the number of proposals for each draw.
    """

    particles: int = eqx.field(static=True)
    thin: int = eqx.field(static=True)
    target_acceptance: float = eqx.field(static=True, repr=False)

    def __init__(self, particles: int = 500, thin: int = 4) -> None:
        self.particles = checks.as_count("particles", particles)
        self.thin = checks.as_count("thin", thin)
        self.target_acceptance = 0.25

    def _begin(self, density: Density, position: Array, key: PRNGKeyArray) -> Walker:
        return Walker(position, density(position, key), None)

    def _move(
        self, density: Density, walker: Walker, step: Array, key: PRNGKeyArray
    ) -> tuple[Walker, Move]:
        def propose(walker: Walker, key: PRNGKeyArray) -> tuple[Walker, Array]:
            for_step, for_filter, for_test = jax.random.split(key, 3)
            position = walker.position + step * jax.random.normal(
                for_step, walker.position.shape, step.dtype
            )
            trial = self._begin(density, position, for_filter)
            chance = jnp.nan_to_num(jnp.exp(jnp.minimum(trial.log_density - walker.log_density, 0)))
            accepts = jax.random.uniform(for_test, (), step.dtype) < chance
            return choose(accepts, trial, walker), chance

        walker, chances = lax.scan(propose, walker, jax.random.split(key, self.thin))
        return walker, Move(chances.mean(), jnp.array(False), jnp.int32(self.thin))

    def _steps(self, size: int) -> tuple[float, float, float]:
        """Noise in the likelihood rejects steps of any length, which must not shrink them to nothing."""
        usual = 2.38 / size**0.5
        return usual, usual / 3, 2 * usual


def blackjax() -> ModuleType:
    return require("blackjax", "bayes", "NUTS")
