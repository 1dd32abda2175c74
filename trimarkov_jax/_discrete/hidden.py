"""Hidden Markov chains, and the form to which every discrete model reduces."""

import abc
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.estimates import Estimates, present
from .._contracts.model import Extent, Model
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series, each_step, sweep
from .._numerics.weights import pick, row
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import at_time, changed
from .._runtime.user_code import invoke
from .chain import MarkovChain, check_chain
from .emissions import CategoricalEmission, Emission


class StateAxes(NamedTuple):
    """A hidden state is a flat index into these four axes."""

    earlier: int
    regimes: int
    labels: int
    symbols: int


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

    def _labels(self, states: Int[Array, "*T"]) -> Trajectories:
        _, count, labels, rest = self._axes
        aux = states // rest % labels if labels > 1 else None
        return Trajectories(regimes=states // (labels * rest) % count, aux=aux)

    def _marginals(self, probs: Float[Array, " S"]) -> Estimates[None]:
        table = probs.reshape(self._axes)
        aux = table.sum(axis=(0, 1, 3)) if table.shape[2] > 1 else None
        return Estimates(regime_probs=table.sum(axis=(0, 2, 3)), aux_probs=aux)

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
            value = model._emitter._draw(memory, for_y, state, blank.input)
            y = Observation(
                value.astype(probs.dtype), jnp.ones(value.shape, bool), blank.input, blank.index
            )
            memory = model._emitter._observe(memory, y).memory
            return (row(model._move(y), state), memory), (state, value)

        first = at_time(self, 0)
        series = changed(Series.blank((), steps, inputs), key=key, complete=True)
        _, (states, y) = sweep(step, (first._first(), first._emitter._start()), self, series)
        return changed(self._labels(states), observations=y)


class WithEmission(DiscreteModel):
    chain: MarkovChain
    emission: Emission

    @property
    def observation_dim(self) -> int | None:
        """The number of entries of y, or None if a user-written emission leaves it to the data."""
        return self.emission._sizes.get("ny")

    @property
    def _input_dim(self) -> int | None:
        return None if self.observation_dim is None else 0

    @property
    def _emitter(self) -> Emission:
        return self.emission

    def _define(self, chain: MarkovChain, emission: Emission, power: int) -> None:
        self.chain, self.emission = check_chain(chain), emission
        if not isinstance(emission, Emission):
            raise TypeError(f"emission must be a tm.Emission, not {type(emission).__name__}")
        needed = self.chain.regime_count**power
        if (given := emission._sizes.get("K", needed)) != needed:
            raise ValueError(f"emission has {given} components, but the chain needs {needed}")

    def _check_data(self, y: AnyArray) -> None:
        self.emission._check_data(y)

    def _sized(self, extent: Extent) -> Self:
        emission = self.emission._sized(extent)
        return self if emission is self.emission else changed(self, emission=emission)


class HiddenMarkov(WithEmission):
    """A hidden Markov chain: y[t] is drawn from `emission`, given the regime r[t] of `chain`."""

    def __init__(self, chain: MarkovChain, emission: Emission) -> None:
        self._define(chain, emission, 1)

    @property
    def _axes(self) -> StateAxes:
        return StateAxes(1, self.chain.regime_count, 1, 1)

    def _first(self) -> Float[Array, " S"]:
        return self.chain._first()

    def _move(self, y: Observation) -> Float[Array, "S S"]:
        return self.chain.transition

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        if at_time(self.emission, 0)._start() is not None:
            return super()._simulate(key, steps, inputs)
        # With no memory, all observations can be drawn at once.
        for_chain, for_y = jax.random.split(key)
        path = self.chain._simulate(for_chain, steps, None)
        series = changed(Series.blank((), steps, inputs), key=for_y, complete=True)
        y = each_step(
            lambda e, y, r: invoke(e.sample, present(y.key), r, y.input),
            self.emission,
            series,
            present(path.regimes),
        )
        return changed(path, observations=y.reshape(steps, -1))
