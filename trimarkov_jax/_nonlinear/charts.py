"""A Gaussian approximation on a manifold: the error-state filter and its smoother."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import Estimates
from .._contracts.method import Method
from .._contracts.series import Observation
from .._numerics.algebra import nonnegative
from .._numerics.angles import wrap
from .._numerics.factored import factored
from .._numerics.gaussian import Affine, Gaussian, Innovation, invert, log_density, predict
from .._pytrees.parameters import changed, unchecked
from .manifold import Chart, ManifoldGaussian
from .rule import Rule


class Anchored(NamedTuple):
    """The law of the tangent vector that leads from the `anchor` to the state."""

    hidden: Gaussian
    anchor: Float[Array, " p"]


class OnCharts(Method[ManifoldGaussian, Anchored]):
    """Each step has its own flat chart, about the state that was predicted for it."""

    models: ClassVar[tuple[type, ...]] = (ManifoldGaussian,)
    rule: Rule

    def _stable_form(self, model: ManifoldGaussian) -> Method | None:
        return None if self.rule._factored else OnCharts(changed(self.rule, _factored=True))

    def init(self, model: ManifoldGaussian, key: PRNGKeyArray | None) -> Anchored:
        prior = _chart(model, model.initial_mean)._prior()
        return Anchored(factored(prior) if self.rule._factored else prior, model.initial_mean)

    def _linearised(
        self, model: ManifoldGaussian, belief: Anchored, y: Observation
    ) -> tuple[Gaussian, Innovation, Affine, Array]:
        """The filtered law in this step's chart, the innovation, the move and the next anchor."""
        filtered, innovation = self.rule._observe(_chart(model, belief.anchor), belief.hidden, y)
        there = model._move(model._plus(belief.anchor, filtered.mean), y.input)
        move = self.rule._onward(_chart(model, belief.anchor, there), filtered, y)
        return filtered, innovation, move, there

    def step(
        self, model: ManifoldGaussian, belief: Anchored, y: Observation
    ) -> tuple[Anchored, Estimates[None]]:
        filtered, innovation, move, there = self._linearised(model, belief, y)
        before, expected = self._shown(model, *belief), innovation.expected
        estimates = self._shown(model, filtered, belief.anchor) | Estimates(
            predicted_mean=before.mean,
            predicted_cov=before.cov,
            observation_mean=wrap(expected.mean, model.observation_angles),
            observation_cov=nonnegative(expected.cov),
            innovation=jnp.where(y.observed, innovation.y - expected.mean, jnp.nan),
            step_loglik=log_density(innovation),
        )
        return Anchored(predict(filtered, move), there), estimates

    def end(self, model: ManifoldGaussian, belief: Anchored) -> Gaussian:
        return belief.hidden

    def backward(
        self, model: ManifoldGaussian, belief: Anchored, y: Observation, message: Gaussian
    ) -> tuple[Gaussian, Estimates[None]]:
        kernel, anchor = self._link(model, belief, y)
        smoothed = predict(message, kernel)
        return smoothed, self._shown(model, smoothed, anchor)

    def _link(
        self, model: ManifoldGaussian, belief: Anchored, y: Observation
    ) -> tuple[Affine, Array]:
        filtered, _, move, _ = self._linearised(model, belief, y)
        return invert(filtered, move), belief.anchor

    def _shown(self, model: ManifoldGaussian, law: Gaussian, anchor: Array) -> Estimates[None]:
        """The mean as a point, and the covariance in the chart about that point."""
        mean = model._plus(anchor, law.mean)
        zero = jnp.zeros_like(law.cov)
        recentred = self.rule._linearise(
            lambda x: (model._minus(model._plus(anchor, x), mean), zero), law, ()
        )
        return Estimates(mean, nonnegative(predict(law, recentred).cov))


def _chart(model: ManifoldGaussian, here: Array, there: Array | None = None) -> Chart:
    return unchecked(Chart, model=model, here=here, there=there)
