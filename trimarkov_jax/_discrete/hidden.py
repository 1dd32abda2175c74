"""Hidden Markov chains, and the form to which every discrete model reduces."""

import abc
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.estimates import Estimates, present
from .._contracts.inputs import most_inputs
from .._contracts.model import Extent, Model
from .._contracts.predictive import Predictive
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series, each_step, sweep
from .._numerics.weights import pick, row
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import at_time, changed
from .._runtime.user_code import invoke
from .autoregressive import HamiltonEmission
from .chain import check_chain
from .copula import CopulaEmission
from .emissions import CategoricalEmission, Emission, Emitted
from .kernels import Kernel, Shift
from .predictive import predictive_of
from .states import Chain, StateAxes

C = TypeVar("C", bound=Chain)
E = TypeVar("E", bound=Emission)


class DiscreteModel(Model):
    """A hidden chain on S states, whose transition may depend on the current observation."""

    @property
    @abc.abstractmethod
    def _axes(self) -> StateAxes: ...

    @property
    @abc.abstractmethod
    def _emitter(self) -> Emission: ...

    @abc.abstractmethod
    def _first(self) -> Float[Array, " S"]: ...

    @abc.abstractmethod
    def _move(self, y: Observation) -> Float[Array, "S S"]: ...

    def _kernel(self, y: Observation) -> Kernel | None:
        """The same transition, if it has structure."""
        return None

    @property
    def _has_kernel(self) -> bool:
        return False

    def _observe(self, memory: PyTree, y: Observation) -> Emitted:
        """The densities are by regime under a kernel, unless the emission has memory; else by state."""
        emission, axes = self._emitter, self._axes
        emitted = emission._observe(memory, y)
        size = axes.regimes if self._has_kernel and not emission._has_memory else axes.size
        if (shape := emitted.log_density.shape) != (size,):
            raise ValueError(f"emission.log_density must have shape ({size},), not {shape}")
        return emitted

    def _component(self, state: Array) -> Array:
        """That of the emission."""
        return state

    def _paths(self, states: Int[Array, "*T"]) -> Trajectories:
        return self._axes.paths(states)

    def _marginals(self, probs: Float[Array, " S"]) -> Estimates[None]:
        return self._axes.marginals(probs)

    def _symbol_probs(self, probs: Float[Array, " S"]) -> Array | None:
        emission = self._emitter
        return probs @ emission.probs if isinstance(emission, CategoricalEmission) else None

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        def step(
            model: Self, carry: tuple[Array, PyTree], blank: Observation, _: None
        ) -> tuple[tuple[Array, PyTree], tuple[Array, Array]]:
            assert blank.key is not None
            (probs, memory), (for_state, for_y) = carry, jax.random.split(blank.key)
            state = pick(probs, jax.random.uniform(for_state, (), probs.dtype))
            value = model._emitter._draw(memory, for_y, model._component(state), blank.input)
            y = Observation(
                value.astype(probs.dtype), jnp.ones(value.shape, bool), blank.input, blank.index
            )
            memory = model._emitter._observe(memory, y).memory
            return (row(model._move(y), state), memory), (state, value)

        first = at_time(self, 0)
        series = Series.to_draw(steps, inputs, key)
        _, (states, y) = sweep(step, (first._first(), first._emitter._start()), self, series)
        return changed(self._paths(states), observations=y)


class WithEmission(DiscreteModel, Generic[C, E]):
    chain: C
    emission: E

    @property
    def observation_dim(self) -> int | None:
        """The number of entries of y, or None if a user-written emission leaves it to the data."""
        return self.emission._sizes.get("ny")

    @property
    def _input_dim(self) -> int | None:
        return most_inputs((self.emission._input_dim, self.chain._input_dim))

    @property
    def _emitter(self) -> Emission:
        return self.emission._for_regimes(self._axes.size)

    def _define(self, chain: C, emission: E, power: int) -> None:
        check_chain(chain)
        self.chain, self.emission = chain, emission
        if not isinstance(emission, Emission):
            raise TypeError(f"emission must be a tm.Emission, not {type(emission).__name__}")
        if isinstance(emission, HamiltonEmission) and not (power == 1 and chain._axes.is_plain):
            raise ValueError(
                "emission: a HamiltonEmission needs a HiddenMarkov with a MarkovChain or a LogisticChain"
            )
        if isinstance(emission, CopulaEmission) and power == 1:
            raise ValueError("emission: a CopulaEmission needs a PairwiseChain")
        needed = self.chain.regime_count**power
        if (given := emission._sizes.get("K", needed)) != needed:
            raise ValueError(f"emission has {given} components, but the chain needs {needed}")

    def _check_data(self, y: AnyArray) -> None:
        self.emission._check_data(y)

    def _sized(self, extent: Extent) -> Self:
        emission = self.emission._sized(extent)
        return self if emission is self.emission else changed(self, emission=emission)


class HiddenMarkov(WithEmission[C, E]):
    """A hidden Markov chain: y[t] is drawn from `emission`, given the regime r[t] of `chain`.

    The chain may be any of the package's, such as a `SemiMarkovChain`.
    """

    def __init__(self, chain: C, emission: E) -> None:
        self._define(chain, emission, 1)

    @property
    def _axes(self) -> StateAxes:
        axes = self.chain._axes
        return axes._replace(earlier=axes.regimes**self._lags) if self._lags else axes

    @property
    def _lags(self) -> int:
        """The number of earlier regimes that the emission needs."""
        return self.emission._order if isinstance(self.emission, HamiltonEmission) else 0

    @property
    def _emitter(self) -> Emission:
        """What an emission remembers depends on the whole state, so then each state has a component."""
        axes = self._axes
        if isinstance(self.emission, HamiltonEmission):
            return self.emission._by_history(axes.regimes)
        if self.emission._has_memory:
            return self.emission._taken(axes.regime(np.arange(axes.size)))
        return self.emission._for_regimes(axes.regimes)

    def _predictive(self, u: Array | None, probs: Array | None) -> Predictive | None:
        if probs is None or self.emission._has_memory:
            return None
        return predictive_of(self._emitter, u, probs)

    def _component(self, state: Array) -> Array:
        return (
            state if self.emission._has_memory or self._axes.is_plain else self._axes.regime(state)
        )

    def _first(self) -> Float[Array, " S"]:
        first = self.chain._first()
        if not self._lags:
            return first
        # Only a simulation reads the regimes before the first. They are the same as it.
        places = np.arange(len(first)) * sum(len(first) ** k for k in range(self._lags + 1))
        return first @ (places[:, None] == np.arange(self._axes.size)).astype(first.dtype)

    @property
    def _has_kernel(self) -> bool:
        return bool(self._lags) or type(self.chain)._kernel is not Chain._kernel

    def _kernel(self, y: Observation) -> Kernel | None:
        return Shift(self.chain._move(y.input)) if self._lags else self.chain._kernel()

    def _move(self, y: Observation) -> Float[Array, "S S"]:
        if self._lags:
            return present(self._kernel(y)).dense(self._axes.size)
        return self.chain._move(y.input)

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        if self.emission._has_memory:
            return super()._simulate(key, steps, inputs)
        # With no memory, all observations can be drawn at once.
        for_chain, for_y = jax.random.split(key)
        path = self.chain._simulate(for_chain, steps, inputs)
        series = Series.to_draw(steps, inputs, for_y)
        y = each_step(
            lambda e, y, r: invoke(e.sample, present(y.key), r, y.input),
            self._emitter,
            series,
            present(path.regimes),
        )
        return changed(path, observations=y.reshape(steps, -1))
