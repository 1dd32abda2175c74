"""The smoother for a device on which each operation costs more than its memory does."""

from typing import cast

from jax import Array

from .._contracts.estimates import Estimates, Pass
from .._contracts.method import backward_pass, forward
from .._contracts.series import Observation, Series
from .._numerics.gaussian import Gaussian
from .kalman import Kalman
from .method import Belief, PairMoments, SmootherStep, report
from .recursions import LagOne, smoother_step
from .system import LinearModel, System


class StoredGains(Kalman):
    """Its backward pass reads each step's `LagOne`, where that of `Kalman` filters the step again.

    For a model with a proper start and uncorrelated noises.
    """

    def step(
        self, model: LinearModel, belief: Belief[Gaussian], y: Observation
    ) -> tuple[Belief[Gaussian], Estimates]:
        system, prior = model._system(y.input), belief.hidden
        step = self._filter_step(system, prior, y.value, y.observed)
        estimates = report(model, prior, None, step)[1]
        stored = Belief(LagOne.after(system, prior, step), None)
        return Belief(step.following, None), estimates.with_detail(stored)

    def _smoother_step(
        self,
        system: System,
        hidden: Gaussian,
        y: Array,
        observed: Array,
        evidence: Gaussian,
        later: Gaussian,
    ) -> SmootherStep[Gaussian]:
        lag = cast(LagOne, hidden)
        lag = lag._replace(cross=system.move.matrix @ lag.filtered.cov)  # cheaper than to store it
        return smoother_step(lag, evidence, later, lambda: system.move)

    def _smooth(self, model: LinearModel, series: Series) -> Pass[PairMoments]:
        filtered = forward(self, model, series)
        stored = filtered._replace(beliefs=filtered.result.steps.detail)
        return backward_pass(self, model, series, stored)[0]
