"""What the linear methods share: they differ only in how they move one Gaussian along."""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import Draw, Estimates, Pass, present
from .._contracts.method import Sampler, smooth_series
from .._contracts.plan import runs_as_kernel
from .._contracts.series import Observation, Series
from .._numerics.accuracy import stalls
from .._numerics.algebra import diagonal, nonnegative, root, tolerance
from .._numerics.control import is_guarded
from .._numerics.gaussian import Affine, Gaussian, Residuals, log_density
from .._pytrees.parameters import changed
from . import diffuse
from .classical import LinearGaussian
from .diffuse import Solved
from .expanded import Expanded
from .system import GaussianModel, LinearModel, System
from .unknown import Unknown

Hidden = TypeVar("Hidden")
Evidence = TypeVar("Evidence")


class Belief(NamedTuple, Generic[Hidden]):
    """The prediction of the hidden vector, in the method's own form, and the diffuse part."""

    hidden: Hidden
    unknown: Unknown | None

    def is_accurate(self) -> Array | None:
        return None if self.unknown is None else self.unknown.is_accurate()


class FilterStep(NamedTuple, Generic[Hidden]):
    """One step forward: s[t] given y[:t+1], and s[t+1] in the method's own form."""

    innovation: Residuals
    filtered: Gaussian
    following: Hidden


class SmootherStep(NamedTuple, Generic[Evidence]):
    """One step backward: what later data say of s[t], s[t] given all of y, and Cov(s[t+1], s[t])."""

    evidence: Evidence
    smoothed: Gaussian
    lag_cov: Float[Array, "n n"]


class Message(NamedTuple, Generic[Evidence]):
    """What the smoother carries back: the evidence about s[t+1], and its smoothed law."""

    evidence: Evidence
    later: Gaussian
    unknown: Solved | None

    def is_accurate(self) -> Array | None:
        return None if is_guarded() else ~jnp.isnan(jax.tree.leaves(self.evidence)[0]).any()


class PairMoments(NamedTuple):
    """The smoothed laws of s[t] and of s[t+1], and Cov(s[t+1], s[t])."""

    now: Gaussian
    later: Gaussian
    lag_cov: Float[Array, "n n"]


class LinearMethod(Sampler[LinearModel, Belief[Hidden]], Generic[Hidden, Evidence]):
    models: ClassVar[tuple[type, ...]] = (LinearModel,)

    @abc.abstractmethod
    def _filter_step(
        self, system: System, hidden: Hidden, y: Array, observed: Array
    ) -> FilterStep[Hidden]: ...

    @abc.abstractmethod
    def _smoother_step(
        self,
        system: System,
        hidden: Hidden,
        y: Array,
        observed: Array,
        evidence: Evidence,
        later: Gaussian,
    ) -> SmootherStep[Evidence]:
        """`later` is the smoothed law of s[t+1]."""

    @abc.abstractmethod
    def _last_evidence(self, hidden: Hidden) -> Evidence: ...

    @abc.abstractmethod
    def _encode(self, model: LinearModel, gaussian: Gaussian) -> Hidden:
        """A Gaussian in the method's own form."""

    @abc.abstractmethod
    def _gaussian(self, hidden: Hidden) -> Gaussian: ...

    def _prior_cov(self, hidden: Hidden, observed: Array) -> Float[Array, "n n"]:
        """The covariance from which `_filter_step` computes its gains."""
        return self._gaussian(hidden).cov

    def _ends_stalled(self, model: LinearModel, belief: Belief[Hidden]) -> Array:
        return stalls(model._system(None).measure, self._gaussian(belief.hidden).cov)

    def init(self, model: LinearModel, key: PRNGKeyArray | None) -> Belief[Hidden]:
        prior, unknown = model._prior(), None
        system = model._system(None)
        # Values that are traced escape the constructor's checks; here they mark the series.
        variances = [diagonal(cov) for cov in (prior.cov, system.move.cov, system.measure.cov)]
        valid = jnp.stack([(v >= -tolerance(v) * abs(v).max()).all() for v in variances]).all()
        if system.cross is not None:
            valid &= jnp.isfinite(root(system.noise_cov())).all()
        prior = prior._replace(mean=jnp.where(valid, prior.mean, jnp.nan))
        if model._diffuse_states:
            prior, unknown = diffuse.start(prior, model._diffuse_states, system.move.cov)
        return Belief(self._encode(model, prior), unknown)

    def step(
        self, model: LinearModel, belief: Belief[Hidden], y: Observation
    ) -> tuple[Belief[Hidden], Estimates[None]]:
        system, value = equations(model, y)
        step = self._filter_step(system, belief.hidden, value, y.observed)
        unknown, estimates = report(model, self._gaussian(belief.hidden), belief.unknown, step)
        if unknown is None:
            return Belief(step.following, None), estimates
        before, after = (self._gaussian(x).mean for x in (belief.hidden, step.following))
        terms = abs(system.move.matrix) @ (abs(before) + abs(step.filtered.mean))
        mean = diffuse.cleaned(after, terms)
        following = jax.tree.map(lambda x: mean if x is after else x, step.following)
        return Belief(following, unknown), estimates

    def end(self, model: LinearModel, belief: Belief[Hidden]) -> Message[Evidence]:
        unknown = diffuse.solved(belief.unknown)
        return Message(self._last_evidence(belief.hidden), self._gaussian(belief.hidden), unknown)

    def backward(
        self, model: LinearModel, belief: Belief[Hidden], y: Observation, message: Message[Evidence]
    ) -> tuple[Message[Evidence], Estimates[PairMoments]]:
        evidence, later, unknown = message
        system, value = equations(model, y)
        back = self._smoother_step(system, belief.hidden, value, y.observed, evidence, later)
        estimates = report_smoothed(
            model, system.measure, back.smoothed, later, back.lag_cov, unknown
        )
        return Message(back.evidence, back.smoothed, unknown), estimates

    def _sample(self, model: LinearModel, series: Series) -> Draw:
        """Durbin and Koopman's sampler: the error of smoothing a simulated path has the right law."""
        hidden, y = model._draw(present(series.key), series.steps, series.inputs)
        fake = changed(series, y=jnp.where(jnp.isnan(series.y), jnp.nan, y))
        real, simulated = smooth_series(self, model, series), smooth_series(self, model, fake)

        def means(smoothed: Pass[PairMoments]) -> Array:
            now, later, _ = smoothed.steps.detail
            return jnp.concatenate([now.mean, later.mean[-1:]])

        hidden, ok = hidden + means(real) - means(simulated), real.outcome.ok
        if model._diffuse_states:  # the posterior may be improper
            ok &= jnp.isfinite(jax.vmap(diagonal)(real.steps.detail.now.cov)).all()
        return Draw(model._paths(hidden[:-1]), ok, hidden)

    def _gains_without_gaps(self, model: LinearModel, count: int) -> bool:
        """With one linear model, the covariances are those of any one series."""
        is_shared = isinstance(model, LinearModel) and model.batch_shape == () and count > 1
        return is_shared and not runs_as_kernel(model)


def equations(model: LinearModel, y: Observation) -> tuple[System, Array]:
    """The step and its observation, with a column for each diffuse state if there are any."""
    system, count = model._system(y.input), len(model._diffuse_states)
    if not count:
        return system, y.value
    move, measure = (law._replace(offset=diffuse.widen(law.offset, count)) for law in system[:2])
    return System(move, measure, system.cross), diffuse.widen(y.value, count)


def report(
    model: GaussianModel, predicted: Gaussian, unknown: Unknown | None, step: FilterStep
) -> tuple[Unknown | None, Estimates[None]]:
    """What is known of the diffuse part after a step, and the estimates of that step."""
    innovation = step.innovation
    if unknown is None:
        learnt, loglik = None, log_density(innovation)
    else:
        learnt, loglik = diffuse.learn(unknown, innovation)
    earlier, now = diffuse.solved(unknown), diffuse.solved(learnt)
    before = model._moments(diffuse.marginal(predicted, earlier))
    terms = abs(innovation.law.matrix) @ abs(predicted.mean)
    expected = diffuse.marginal(innovation.expected, earlier, terms)
    estimates = model._moments(diffuse.marginal(step.filtered, now, predicted.mean))
    return learnt, estimates | signal(model, innovation.law, step.filtered, now, terms) | Estimates(
        predicted_mean=before.mean,
        predicted_cov=before.cov,
        observation_mean=expected.mean,
        observation_cov=nonnegative(expected.cov),
        step_loglik=loglik,
    )


def signal(
    model: GaussianModel,
    measure: Affine,
    state: Gaussian,
    unknown: Solved | None,
    size: Array | int = 0,
) -> Estimates[None]:
    """The law of H x + d + D u, which the data may determine although they leave x open."""

    def law(matrix: Array, offset: Array, size: Array | int) -> Gaussian:
        given = Gaussian(matrix @ state.mean + offset, matrix @ state.cov @ matrix.T)
        mean, cov = diffuse.marginal(given, unknown, size + abs(matrix) @ abs(state.mean))
        return Gaussian(mean, nonnegative(cov))

    if not isinstance(model, LinearGaussian):
        return Estimates()
    mean, cov = law(measure.matrix, measure.offset, size)
    estimates = Estimates(signal_mean=mean, signal_cov=cov)
    if isinstance(model, Expanded) and model.spans:
        matrix, offset = model.readers()
        offset = offset if unknown is None else diffuse.widen(offset, state.mean.shape[1] - 1)
        estimates.components = model.shares(law(matrix, offset, size))
    return estimates


def report_smoothed(
    model: GaussianModel,
    measure: Affine | None,
    smoothed: Gaussian,
    later: Gaussian,
    lag_cov: Array,
    unknown: Solved | None,
) -> Estimates[PairMoments]:
    state, hidden = model._state, diffuse.marginal(smoothed, unknown)
    lag_cov = diffuse.covariance(lag_cov, later.mean, smoothed.mean, unknown)
    estimates = model._moments(hidden) | Estimates(lag_cov=lag_cov[state, state])
    if measure is not None:
        estimates |= signal(model, measure, smoothed, unknown)
    return estimates.with_detail(PairMoments(hidden, diffuse.marginal(later, unknown), lag_cov))
