"""One filter and one smoother for all Gaussian approximations.

A rule replaces a function by an affine law near a Gaussian. The Kalman steps do the rest.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from .._contracts.estimates import Draw, Estimates
from .._contracts.method import Factorable, Method, forward
from .._contracts.series import Observation, Series, sweep
from .._linear.kalman import CovarianceForm
from .._linear.method import (
    Belief,
    FilterStep,
    Message,
    PairMoments,
    SmootherStep,
    report,
    report_smoothed,
)
from .._linear.recursions import LagOne, smoother_step
from .._linear.square_root import SquareRoot
from .._linear.system import GaussianModel, LinearModel, System
from .._numerics.algebra import diagonal, root
from .._numerics.angles import wrap
from .._numerics.factored import factored
from .._numerics.gaussian import Affine, Gaussian, Innovation, invert, predict, update
from .models import NonlinearModel

Law = Callable[[Array], tuple[Array, Array]]
"""The mean and the noise covariance of an output, given the input."""


class Approximate(CovarianceForm, Factorable):
    """On a linear model, every rule is the Kalman filter."""

    models: ClassVar[tuple[type, ...]] = (GaussianModel,)

    def _stable_form(self, model: LinearModel | NonlinearModel) -> Method | None:
        stable = super()._stable_form(model)
        return SquareRoot() if stable and isinstance(model, LinearModel) else stable

    @abc.abstractmethod
    def _linearise(self, law: Law, around: Gaussian, angles: tuple[int, ...]) -> Affine:
        """`angles` are those of the output."""

    def _rounds(self) -> int:
        return 1

    def _observe(
        self, model: NonlinearModel, prior: Gaussian, y: Observation
    ) -> tuple[Gaussian, Innovation]:
        def law(hidden: Array) -> tuple[Array, Array]:
            return model._measure(hidden, y.input), model._measure_cov()

        def once(around: Gaussian) -> tuple[Gaussian, Innovation]:
            measure = self._linearise(law, around, model._angles[1])
            value = wrap(y.value, model._angles[1], measure.matrix @ around.mean + measure.offset)
            # The offset is the difference of two terms, whose rounding must not hide the noise.
            terms, noise = abs(measure.matrix) @ abs(around.mean), diagonal(measure.cov)
            rounded = (noise > 0) & ((100 * jnp.finfo(noise.dtype).eps * terms) ** 2 > noise)
            value = jnp.where(y.observed & rounded & (terms > 1e3 * abs(value)), jnp.nan, value)
            return update(prior, measure, value, y.observed, shocks)

        shocks = Affine(0 * prior.cov, prior.mean, model._move_cov(prior.mean, y.input))
        rounds = self._rounds() - 1
        return once(
            jax.lax.fori_loop(0, rounds, lambda _, near: once(near)[0], prior) if rounds else prior
        )

    def _onward(self, model: NonlinearModel, filtered: Gaussian, y: Observation) -> Affine:
        angles = model._angles[0]
        move = self._linearise(lambda x: model._move_given(x, y), filtered, angles)
        mean = move.matrix @ filtered.mean + move.offset
        return move._replace(offset=move.offset + wrap(mean, angles) - mean) if angles else move

    def init(self, model: LinearModel | NonlinearModel, key: PRNGKeyArray | None) -> Belief:
        if isinstance(model, LinearModel):
            return super().init(model, key)
        return Belief(factored(model._prior()) if self._factored else model._prior(), None)

    def step(
        self, model: LinearModel | NonlinearModel, belief: Belief, y: Observation
    ) -> tuple[Belief, Estimates[None]]:
        if isinstance(model, LinearModel):
            return super().step(model, belief, y)
        filtered, innovation = self._observe(model, belief.hidden, y)
        following = predict(filtered, self._onward(model, filtered, y))
        shown = filtered._replace(mean=wrap(filtered.mean, model._angles[0]))
        estimates = report(model, belief.hidden, None, FilterStep(innovation, shown, following))[1]
        expected = innovation.expected
        return Belief(following, None), estimates | Estimates(
            observation_mean=wrap(expected.mean, model._angles[1]),
            innovation=jnp.where(y.observed, innovation.y - expected.mean, jnp.nan),
        )

    def _lag_one(
        self, model: NonlinearModel, prior: Gaussian, y: Observation
    ) -> tuple[LagOne, Affine]:
        """With the linearised move."""
        filtered, innovation = self._observe(model, prior, y)
        move = self._onward(model, filtered, y)
        return LagOne.of(System(move, innovation.law), prior, innovation.y, y.observed), move

    def _kernel(
        self, model: NonlinearModel, prior: Gaussian, y: Observation
    ) -> tuple[Gaussian, Affine]:
        """The filtered law of a state, and its law given the next state too."""
        filtered = self._observe(model, prior, y)[0]
        return filtered, invert(filtered, self._onward(model, filtered, y))

    def backward(
        self,
        model: LinearModel | NonlinearModel,
        belief: Belief,
        y: Observation,
        message: Message[Gaussian],
    ) -> tuple[Message[Gaussian], Estimates[PairMoments]]:
        if isinstance(model, LinearModel):
            return super().backward(model, belief, y, message)
        evidence, later, _ = message
        if self._factored:
            kernel = self._kernel(model, belief.hidden, y)[1]
            back = SmootherStep(evidence, predict(later, kernel), later.cov @ kernel.matrix.T)
        else:
            lag, move = self._lag_one(model, belief.hidden, y)
            back = smoother_step(lag, evidence, later, lambda: move)
        shown = back.smoothed._replace(mean=wrap(back.smoothed.mean, model._angles[0]))
        estimates = report_smoothed(model, None, shown, later, back.lag_cov, None)
        return Message(back.evidence, back.smoothed, None), estimates

    def _sample(self, model: LinearModel | NonlinearModel, series: Series) -> Draw:
        if isinstance(model, LinearModel):
            return super()._sample(model, series)

        def step(
            now: tuple[Approximate, NonlinearModel],
            later: Array,
            y: Observation,
            stored: tuple[Belief, Array],
        ) -> tuple[Array, Array]:
            filtered, kernel = now[0]._kernel(now[1], stored[0].hidden, y)
            hidden = (
                kernel.matrix @ later + kernel.offset + root(kernel.cov, filtered.cov) @ stored[1]
            )
            return hidden, wrap(hidden, model._angles[0])

        assert series.key is not None
        filtered, beliefs, (last, _) = forward(cast(Method, self), model, series)
        white = jax.random.normal(series.key, (series.steps + 1, len(last.mean)), last.mean.dtype)
        beyond = last.mean + root(last.cov) @ white[-1]
        hidden = sweep(step, beyond, (self, model), series, (beliefs, white[:-1]), reverse=True)[1]
        return Draw(model._paths(hidden), filtered.outcome.ok & jnp.isfinite(hidden).all())
