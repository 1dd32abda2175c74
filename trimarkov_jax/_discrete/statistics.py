"""The sufficient statistics of a chain, and of a discrete model."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from .._contracts.estimates import Draw, Estimates, Outcome, present
from .._contracts.method import Method, forward
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series
from .._contracts.statistics import Masks, Priors, RegimeStatistics, statistics_of, within
from .._numerics.weights import one_hot
from .._pytrees.parameters import at_time, changed
from .chain_statistics import Counts, check_closed_form, fit_chain
from .combined_statistics import emission_statistics
from .emissions import Emission
from .filtered import Bridge, Filtered
from .forward_backward import ForwardBackward, PairProbs
from .hidden import DiscreteModel, WithEmission
from .kernels import Bands
from .pairwise import SymbolChain


class Sums(NamedTuple):
    """`emission` is None unless the emission has a free field."""

    chain: Counts
    emission: PyTree


class Neighbours(NamedTuple):
    """The laws of a step and of the next, taken as independent."""

    probs: Float[Array, " S"]
    later: Float[Array, " S"]

    @staticmethod
    def along(states: Int[Array, " T"], count: int, dtype: np.dtype, leak: float) -> "Neighbours":
        probs = (1 - leak) * one_hot(states, count, dtype) + leak / count
        return Neighbours(probs, jnp.roll(probs, -1, axis=0))

    def joint(self) -> PairProbs:
        return PairProbs(self.probs, self.probs[..., None] * self.later[..., None, :])


Discrete = WithEmission | SymbolChain
Posterior = PairProbs | Bridge | Neighbours


class DiscreteStatistics(RegimeStatistics[Discrete, Posterior, Sums]):
    def __init__(self, model: Discrete, masks: Masks) -> None:
        super().__init__(masks)
        own = within(masks, "emission.")
        self._emission = None
        if own and isinstance(model, WithEmission):
            self._emission = emission_statistics(model.emission, own)

    def check(self, model: Discrete, gaps: int) -> None:
        if getattr(model, "switch", None) is not None:
            raise ValueError("a chain with a switch has no closed-form estimate; use LBFGS")
        check_closed_form(model.chain, self.masks)
        if self._emission is not None:
            self._emission.check(_emission_of(model), gaps)

    def can_average(self, model: Discrete) -> bool:
        return self._emission is None or self._emission.can_average

    def first_memory(self, model: Discrete) -> PyTree:
        return None if self._emission is None else self._emission.first_memory(_emission_of(model))

    def of_step(
        self,
        model: Discrete,
        memory: PyTree,
        y: Observation,
        posterior: Posterior,
        end: Array | int,
    ) -> tuple[PyTree, Sums]:
        probs, (first, pairs) = _counts(model, _joint(model, y, posterior))
        moves = jax.tree.map(lambda x: x * (y.index + 1 < end), pairs)
        counts, terms = Counts(first * (y.index == 0), moves), None
        if self._emission is not None:
            memory, terms = self._emission.of_step(_emission_of(model), memory, y, probs)
        return memory, Sums(counts, terms)

    def total(self, model: Discrete, series: Series, posterior: Posterior) -> Sums:
        return _without_bands(super().total(model, series, posterior))

    def expected(self, method: Method, model: Discrete, series: Series) -> tuple[Sums, Outcome]:
        if type(method) is not ForwardBackward or self.first_memory(at_time(model, 0)) is not None:
            return super().expected(method, model, series)
        (steps, outcome), _, (last, _) = forward(method, model, series)
        end, filtered = jnp.exp(last.logs()), steps.detail.filtered
        return _without_bands(self.total_backward(_back, end, model, series, filtered)), outcome

    def maximise(self, model: Discrete, sums: Sums, priors: Priors) -> tuple[Discrete, Sums]:
        model = changed(model, chain=fit_chain(model.chain, sums.chain, self.masks, priors))
        if self._emission is None:
            return model, sums
        emission, shifted = self._emission.maximise(
            cast(WithEmission, model).emission, sums.emission, within(priors, "emission.")
        )
        return changed(model, emission=emission), sums._replace(emission=shifted)

    def certain(self, model: Discrete, draw: Draw) -> Neighbours:
        dtype = jax.tree.leaves(model.chain)[0].dtype
        return Neighbours.along(present(draw.hidden), math.prod(model._axes), dtype, 0)

    def guessed(self, model: Discrete, series: Series, regimes: Array, leak: float) -> Neighbours:
        axes = model._axes
        laws = Neighbours.along(regimes, model.chain.regime_count, series.y.dtype, leak)
        index = axes.regime(np.arange(axes.size))
        if axes.is_plain:
            return laws
        return Neighbours(*(x[:, index] * axes.regimes / axes.size for x in laws))

    def path_shapes(self, model: Discrete) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("aux", "regimes") if model._axes.labels > 1 else ("regimes",), ())

    def hidden_path(self, model: Discrete, series: Series, paths: Trajectories) -> Array:
        earlier, count, labels, symbols = model._axes
        state = present(paths.regimes) * labels + (0 if paths.aux is None else paths.aux)
        before, place = state, 1
        while place < earlier:
            before, place = jnp.append(before[:1], before[:-1]), place * count * labels
            state += before * place
        if symbols == 1:
            return state
        # A missing symbol makes an index that is no state, which leaves its step out.
        return state * symbols + jnp.nan_to_num(series.y[:, 0], nan=-(2**20)).astype(jnp.int32)


def _joint(model: Discrete, y: Observation, posterior: Posterior) -> PairProbs:
    if isinstance(posterior, PairProbs):
        return posterior
    if isinstance(posterior, Bridge):
        return PairProbs.of(model, y, posterior)
    if not model._has_kernel:
        return posterior.joint()
    bridge = Bridge(Filtered(posterior.probs), posterior.later)
    return PairProbs.of(model, y, bridge)._replace(probs=posterior.probs)


def _counts(model: Discrete, joint: PairProbs) -> tuple[Array, Counts]:
    """The law of the emission's components, and those of the chain's own state and pair."""
    probs, pairs = joint
    if not isinstance(pairs, Array):
        regimes = present(model._marginals(probs).regime_probs)
        return regimes, Counts(regimes if model.chain._axes.is_plain else probs, pairs)
    count = model.chain.regime_count
    pairs = pairs.reshape(-1, count, len(probs) // count, count).sum(axis=(0, 2))
    return probs, Counts(probs.reshape(-1, count).sum(axis=0), pairs)


def _back(
    model: Discrete, filtered: Filtered, y: Observation, later: Array
) -> tuple[Array, Estimates[Posterior]]:
    joint = PairProbs.of(model, y, Bridge(filtered, later))
    return joint.probs, Estimates().with_detail(joint)


def _without_bands(sums: Sums) -> Sums:
    """Bands are one call's view of a matrix, so their counts go back into one."""
    if isinstance(pairs := sums.chain.pairs, Bands):
        return sums._replace(chain=Counts(sums.chain.first, pairs.changes()))
    return sums


def _emission_of(model: Discrete) -> Emission:
    """With a component for each regime, or in a pairwise chain for each pair."""
    assert isinstance(model, WithEmission)
    return model.emission._for_regimes(
        model._axes.regimes if model._has_kernel else model._axes.size
    )


def along(states: Int[Array, " T"], count: int, dtype: np.dtype, leak: float = 0) -> PairProbs:
    """The posterior of independent steps that follow a path, but for `leak`."""
    return Neighbours.along(states, count, dtype, leak).joint()


statistics_of.register(DiscreteModel, DiscreteStatistics)
