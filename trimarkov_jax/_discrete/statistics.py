"""The sufficient statistics of a chain, and of a discrete model."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from .._contracts.estimates import Draw, present
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series
from .._contracts.statistics import Masks, Priors, RegimeStatistics, statistics_of, within
from .._numerics.regression import from_counts, with_prior, with_stationary_start
from .._numerics.weights import one_hot
from .._pytrees.parameters import changed, values_of
from .chain import MarkovChain
from .emission_statistics import emission_statistics
from .forward_backward import Bridge, PairProbs
from .hidden import DiscreteModel, WithEmission
from .pairwise import SymbolChain


class Counts(NamedTuple):
    """The expected first state of a chain, and the expected number of each transition."""

    first: Float[Array, " K"]
    pairs: Float[Array, "K K"]


class Sums(NamedTuple):
    """`emission` is None unless the emission has a free field."""

    chain: Counts
    emission: PyTree


class Neighbours(NamedTuple):
    """The laws of a step and of the next, taken as independent."""

    probs: Float[Array, " S"]
    later: Float[Array, " S"]

    @staticmethod
    def along(states: Int[Array, " T"], count: int, dtype: np.dtype, doubt: float) -> "Neighbours":
        probs = (1 - doubt) * one_hot(states, count, dtype) + doubt / count
        return Neighbours(probs, jnp.roll(probs, -1, axis=0))

    def joint(self) -> PairProbs:
        return PairProbs(self.probs, self.probs[..., None] * self.later[..., None, :])


Discrete = WithEmission | SymbolChain
Posterior = PairProbs | Bridge | Neighbours


class DiscreteStatistics(RegimeStatistics[Discrete, Posterior, Sums]):
    def __init__(self, model: Discrete, masks: Masks) -> None:
        super().__init__(masks)
        own = within(masks, "emission.")
        self._emission = emission_statistics(model._emitter, own) if own else None

    def check(self, model: Discrete, gaps: int) -> None:
        if getattr(model, "switch", None) is not None:
            raise ValueError("a chain with a switch has no closed-form estimate; use LBFGS")
        if self._emission is not None:
            self._emission.check(model._emitter, gaps)

    def can_average(self, model: Discrete) -> bool:
        return self._emission is None or self._emission.can_average

    def first_memory(self, model: Discrete) -> PyTree:
        return None if self._emission is None else self._emission.first_memory(model._emitter)

    def of_step(
        self,
        model: Discrete,
        memory: PyTree,
        y: Observation,
        posterior: Posterior,
        end: Array | int,
    ) -> tuple[PyTree, Sums]:
        if isinstance(posterior, Bridge):
            posterior = PairProbs(*posterior.filtered.smoothed(model._move(y), posterior.later))
        elif isinstance(posterior, Neighbours):
            posterior = posterior.joint()
        (probs, pairs), count = posterior, model.chain.regime_count
        own = probs.reshape(-1, count).sum(axis=0)
        pairs = pairs.reshape(-1, count, len(probs) // count, count).sum(axis=(0, 2))
        counts, terms = Counts(own * (y.index == 0), pairs * (y.index + 1 < end)), None
        if self._emission is not None:
            memory, terms = self._emission.of_step(model._emitter, memory, y, probs)
        return memory, Sums(counts, terms)

    def maximise(self, model: Discrete, sums: Sums, priors: Priors) -> tuple[Discrete, Sums]:
        model = changed(model, chain=fit_chain(model.chain, sums.chain, self.masks, priors))
        if self._emission is None:
            return model, sums
        emission, shifted = self._emission.maximise(
            model._emitter, sums.emission, within(priors, "emission.")
        )
        return changed(model, emission=emission), sums._replace(emission=shifted)

    def certain(self, model: Discrete, draw: Draw) -> Neighbours:
        dtype = values_of(model.chain.transition).dtype
        return Neighbours.along(present(draw.hidden), math.prod(model._axes), dtype, 0)

    def guessed(self, model: Discrete, series: Series, regimes: Array, doubt: float) -> Neighbours:
        return Neighbours.along(regimes, model.chain.regime_count, series.y.dtype, doubt)

    def path_shapes(self, model: Discrete) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("aux", "regimes") if model._axes.labels > 1 else ("regimes",), ())

    def hidden_path(self, model: Discrete, series: Series, paths: Trajectories) -> Array:
        earlier, count, labels, symbols = model._axes
        state = present(paths.regimes) * labels + (0 if paths.aux is None else paths.aux)
        if earlier > 1:
            state += jnp.append(state[:1], state[:-1]) * count * labels
        if symbols == 1:
            return state
        # A missing symbol makes an index that is no state, which leaves its step out.
        return state * symbols + jnp.nan_to_num(series.y[:, 0], nan=-(2**20)).astype(jnp.int32)


def along(states: Int[Array, " T"], count: int, dtype: np.dtype, doubt: float = 0) -> PairProbs:
    """The posterior of independent steps that follow a path, but for `doubt`."""
    return Neighbours.along(states, count, dtype, doubt).joint()


def fit_chain(chain: MarkovChain, counts: Counts, masks: Masks, priors: Priors) -> MarkovChain:
    """`masks` and `priors` are those of the model that holds the chain."""
    fields, masks = {}, within(masks, "chain.")
    counts = Counts(
        with_prior(counts.first, priors.get("chain.initial")),
        with_prior(counts.pairs, priors.get("chain.transition")),
    )
    if chain.initial is not None and "initial" in masks:
        fields["initial"] = from_counts(chain.initial, counts.first, masks["initial"])
    if "transition" in masks and chain.initial is None:
        fields["transition"] = with_stationary_start(
            chain.transition,
            counts.pairs,
            counts.first,
            masks["transition"],
            lambda m: changed(chain, transition=m)._first(),
        )
    elif "transition" in masks:
        fields["transition"] = from_counts(chain.transition, counts.pairs, masks["transition"])
    return changed(chain, **fields)


statistics_of.register(DiscreteModel, DiscreteStatistics)
