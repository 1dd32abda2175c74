"""One filter and one smoother for all Gaussian approximations."""

from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from .._contracts.estimates import Draw, Estimates
from .._contracts.method import M, Method, Verb, forward
from .._contracts.model import Extent, Model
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
from .._numerics.algebra import root
from .._numerics.angles import wrap
from .._numerics.factored import factored
from .._numerics.gaussian import Affine, Gaussian, invert, predict
from .charts import OnCharts
from .conditional import Conditional
from .manifold import ManifoldGaussian
from .rule import Rule


class Approximate(CovarianceForm, Rule):
    """On a linear model, every rule is the Kalman filter."""

    models: ClassVar[tuple[type, ...]] = (GaussianModel, ManifoldGaussian)

    def _stable_form(self, model: LinearModel | Conditional) -> Method | None:
        stable = super()._stable_form(model)
        return SquareRoot() if stable and isinstance(model, LinearModel) else stable

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        is_flat = not isinstance(model, ManifoldGaussian)
        return super()._accepts(model, verb) and (is_flat or verb != "sample")

    def _prepare(self, model: M, extent: Extent) -> tuple[Method, M]:
        return OnCharts(self) if isinstance(model, ManifoldGaussian) else self, model

    def init(self, model: LinearModel | Conditional, key: PRNGKeyArray | None) -> Belief:
        if isinstance(model, LinearModel):
            return super().init(model, key)
        return Belief(factored(model._prior()) if self._factored else model._prior(), None)

    def step(
        self, model: LinearModel | Conditional, belief: Belief, y: Observation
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
        self, model: Conditional, prior: Gaussian, y: Observation
    ) -> tuple[LagOne, Affine]:
        """With the linearised move."""
        filtered, innovation = self._observe(model, prior, y)
        move = self._onward(model, filtered, y)
        return LagOne.of(System(move, innovation.law), prior, innovation.y, y.observed), move

    def _kernel(
        self, model: Conditional, prior: Gaussian, y: Observation
    ) -> tuple[Gaussian, Affine]:
        """The filtered law of a state, and its law given the next state too."""
        filtered = self._observe(model, prior, y)[0]
        return filtered, invert(filtered, self._onward(model, filtered, y))

    def _link(self, model: Conditional, belief: Belief, y: Observation) -> tuple[Affine, None]:
        return self._kernel(model, belief.hidden, y)[1], None

    def _shown(self, model: Conditional, law: Gaussian, anchor: None) -> Estimates[None]:
        return model._moments(law._replace(mean=wrap(law.mean, model._angles[0])))

    def backward(
        self,
        model: LinearModel | Conditional,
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

    def _sample(self, model: LinearModel | Conditional, series: Series) -> Draw:
        if isinstance(model, LinearModel):
            return super()._sample(model, series)

        def step(
            now: tuple[Approximate, Conditional],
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


def as_rule(method: object) -> Approximate | None:
    if not isinstance(method, Approximate | None):
        raise TypeError(
            f"method must be a Gaussian approximation, such as tm.Unscented(), not {method!r}"
        )
    return method
