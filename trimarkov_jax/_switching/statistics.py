"""The sufficient statistics of a switching model: those of its chain, and of each regime."""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._contracts.estimates import Draw, present
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series
from .._contracts.statistics import Masks, Priors, RegimeStatistics, statistics_of, within
from .._discrete.chain_statistics import Counts, check_closed_form, fit_chain
from .._discrete.statistics import Neighbours
from .._linear import statistics as linear
from .._linear.kalman import Kalman
from .._linear.method import PairMoments
from .._pytrees.parameters import changed
from .collapsing import Bridge, SwitchingPosterior
from .system import Along, JumpModel


class Sums(NamedTuple):
    chain: Counts
    regimes: list[linear.Sums]


class OnPath(NamedTuple):
    """The hidden vector has the same moments whatever the regimes."""

    regimes: Neighbours
    moments: PairMoments

    @staticmethod
    def of(count: int, regimes: Array, moments: PairMoments, leak: float) -> "OnPath":
        return OnPath(Neighbours.along(regimes, count, moments.lag_cov.dtype, leak), moments)

    def by_regime(self) -> SwitchingPosterior:
        count = len(self.regimes.probs)
        return SwitchingPosterior(
            self.regimes.joint(),
            jax.tree.map(lambda x: lax.broadcast(x, (count,)), self.moments.now),
            jax.tree.map(lambda x: lax.broadcast(x, (count, count)), self.moments),
        )


Posterior = SwitchingPosterior | Bridge | OnPath


class SwitchingStatistics(RegimeStatistics[JumpModel, Posterior, Sums]):
    def __init__(self, model: JumpModel, masks: Masks) -> None:
        if not model._is_linear:
            raise ValueError(
                f"a {type(model).__name__} with nonlinear regimes has no closed-form estimate; use "
                "LBFGS or an Optax optimiser"
            )
        depends = any(x is not None for x in (model.switch, model.recurrence, model.coefficients))
        if depends or model._is_correlated or not model._axes.is_plain:
            raise ValueError(
                "a switching model with a switch, a recurrence, coefficients, cross_cov, lagged regimes "
                "or a chain of larger states has no closed-form estimate; use LBFGS"
            )
        super().__init__(masks)
        self._by_pair = len(model._table) > 1
        self._regimes = {
            (i, j): linear.LinearStatistics(within(masks, self._prefix(i, j)))
            for i, j in np.ndindex(len(model._table), model.regime_count)
        }

    def _prefix(self, i: int, j: int) -> str:
        return f"regimes{f'[{i}]' * self._by_pair}[{j}]."

    def check(self, model: JumpModel, gaps: int) -> None:
        check_closed_form(model.chain, self.masks)
        for (i, j), own in self._regimes.items():
            own.check(model._table[i][j], gaps)

    def first_memory(self, model: JumpModel) -> Float[Array, "K K"]:
        """The law of (r[t-1], r[t]), which picks the regime that measures y[t]."""
        return jnp.zeros((model.regime_count,) * 2, jax.tree.leaves(model.chain)[0].dtype)

    def of_step(
        self,
        model: JumpModel,
        memory: Array,
        y: Observation,
        posterior: Posterior,
        end: Array | int,
    ) -> tuple[Array, Sums]:
        if isinstance(posterior, Bridge):
            posterior = posterior.smoothed(model, y, end)[1].detail
        elif isinstance(posterior, OnPath):
            posterior = posterior.by_regime()
        (probs, pairs), states, moments = posterior
        arrivals = jnp.where(y.index == 0, jnp.diag(probs), memory)
        pairs, sums = pairs * (y.index + 1 < end), []
        for (i, j), own in self._regimes.items():
            sources = [i] if self._by_pair else range(len(probs))
            moves = [
                (jax.tree.map(operator.itemgetter((a, j)), moments), pairs[a, j]) for a in sources
            ]
            now = jax.tree.map(operator.itemgetter(j), states)
            weight = arrivals[i, j] if self._by_pair else probs[j]
            sums.append(own.terms(model._table[i][j], y, now, weight, moves))
        return pairs, Sums(Counts(probs * (y.index == 0), pairs), sums)

    def maximise(self, model: JumpModel, sums: Sums, priors: Priors) -> tuple[JumpModel, Sums]:
        pairs = zip(self._regimes.items(), sums.regimes, strict=True)
        fitted = [
            own.maximise(model._table[i][j], terms, within(priors, self._prefix(i, j)))
            for ((i, j), own), terms in pairs
        ]
        regimes, count = tuple(regime for regime, _ in fitted), model.regime_count
        if self._by_pair:
            regimes = tuple(regimes[i * count : (i + 1) * count] for i in range(count))
        chain = fit_chain(model.chain, sums.chain, self.masks, priors)
        shifted = sums._replace(regimes=[terms for _, terms in fitted])
        return changed(model, chain=chain, regimes=regimes), shifted

    def certain(self, model: JumpModel, draw: Draw) -> OnPath:
        moments = linear.certain_moments(present(draw.hidden))
        return OnPath.of(model.regime_count, present(draw.paths.regimes), moments, 0)

    def guessed(self, model: JumpModel, series: Series, regimes: Array, leak: float) -> OnPath:
        moments = Kalman()._smooth(Along.of(model, regimes, series.y), series).steps.detail
        return OnPath.of(model.regime_count, regimes, moments, leak)

    def path_shapes(self, model: JumpModel) -> dict[str, tuple[int, ...]]:
        return self._regimes[0, 0].path_shapes(model._table[0][0]) | {"regimes": ()}

    def hidden_path(self, model: JumpModel, series: Series, paths: Trajectories) -> Array:
        return self._regimes[0, 0].hidden_path(model._table[0][0], series, paths)


statistics_of.register(JumpModel, SwitchingStatistics)
