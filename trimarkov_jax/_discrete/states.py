"""How a hidden state is laid out, and what every kind of chain offers."""

import abc
import math
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from .._contracts.estimates import Estimates, present
from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series, sweep
from .._numerics.weights import normalise, one_hot, pick, row
from .._pytrees.parameters import at_time
from .kernels import PROBABILITIES, Kernel

Index = TypeVar("Index", Array, np.ndarray)


class StateAxes(NamedTuple):
    """A hidden state is a flat index into these four axes."""

    earlier: int
    regimes: int
    labels: int
    symbols: int

    def regime(self, states: Index) -> Index:
        return states // (self.labels * self.symbols) % self.regimes

    def paths(self, states: Int[Array, "*T"]) -> Trajectories:
        aux = {"aux": states // self.symbols % self.labels} if self.labels > 1 else {}
        return Trajectories(regimes=self.regime(states), **aux)

    def marginals(self, probs: Float[Array, " S"]) -> Estimates[None]:
        if self.is_plain:
            return Estimates(regime_probs=probs)
        table = probs.reshape(self)
        aux = table.sum(axis=(0, 1, 3)) if self.labels > 1 else None
        return Estimates(regime_probs=table.sum(axis=(0, 2, 3)), aux_probs=aux)

    def log_marginal(self, logs: Float[Array, " S"]) -> Float[Array, " K"]:
        """That of the regime, from the logarithms of a law of the state."""
        return normalise(logs.reshape(self).swapaxes(0, 1).reshape(self.regimes, -1), axis=1)[1]

    def by_regime(self, pairs: Float[Array, "S S"]) -> Float[Array, "K K"]:
        return pairs.reshape(2 * self).sum(axis=(0, 2, 3, 4, 6, 7))

    @property
    def size(self) -> int:
        return math.prod(self)

    @property
    def is_plain(self) -> bool:
        """Whether a state is just a regime."""
        return self.size == self.regimes


class Chain(Model):
    """The law of the regimes. With a `_kernel`, it is Markov only on larger states, or has structure."""

    @property
    @abc.abstractmethod
    def regime_count(self) -> int:
        """The number of regimes, K."""

    @property
    def observation_dim(self) -> int:
        """Zero: the chain emits nothing."""
        return 0

    @property
    def _axes(self) -> StateAxes:
        return StateAxes(1, self.regime_count, 1, 1)

    @abc.abstractmethod
    def _first(self) -> Float[Array, " S"]: ...

    def _kernel(self) -> Kernel | None:
        return None

    def _move(self, u: Float[Array, " nu"] | None) -> Float[Array, "S S"]:
        """The transition of the states."""
        return present(self._kernel()).dense(self._axes.size)

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        def step(chain: Chain, probs: Array, y: Observation, uniform: Array) -> tuple[Array, Array]:
            state, kernel = pick(probs, uniform), chain._kernel()
            if kernel is None:
                return row(chain._move(y.input), state), state
            return kernel.push(one_hot(state, len(probs), probs.dtype), PROBABILITIES), state

        first, series = at_time(self, 0)._first(), Series.to_draw(steps, inputs)
        uniform = jax.random.uniform(key, (steps,), first.dtype)
        return self._axes.paths(sweep(step, first, self, series, uniform)[1])
