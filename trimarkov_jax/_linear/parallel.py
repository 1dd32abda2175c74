"""The Kalman filter and smoother as associative scans, of depth log T.

The idea is that of Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers".
The scans give the prediction of every step; the ordinary step then runs on all of them at once.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._contracts.estimates import Outcome, Pass, present
from .._contracts.method import Forward, Smoother, with_smoothed
from .._contracts.series import Observation, Series, each_step
from .._numerics.accuracy import dwarfs_noise
from .._numerics.algebra import symmetric
from .._numerics.gaussian import Affine, Gaussian, invert, predict, update
from .._pytrees.parameters import at_time
from .kalman import CovarianceForm, Kalman
from .method import Belief, FilterStep, PairMoments, equations, report, report_smoothed
from .recursions import LagOne, decorrelated, filter_step, no_evidence
from .square_root import SquareRoot
from .system import LinearModel

Law = TypeVar("Law", Affine, Gaussian)

_MARGIN = 0.525
"""The scans have no guards, so they give way at 10⁸ times the noise, or 4,000 times in float32."""


class Span(NamedTuple):
    """A stretch of steps: the law of its last state given the one before it and its observations,
    and the evidence of those observations about that earlier state, at zero."""

    law: Affine
    evidence: Gaussian


class ParallelKalman(CovarianceForm, Smoother):
    """The results of `Kalman`, in about log T sequential stages instead of T.

    It does several times the work, so it pays only for a long series on hardware with idle cores.
    It needs each observation to be uncertain given the state before it. Where one is not, or a
    prediction is so wide beside the noise that half the digits are lost, the batch runs through
    `Kalman`. So does a model with diffuse states, which can only be resolved one step after another.
    """

    def _stable_form(self, model: LinearModel) -> SquareRoot | None:
        return SquareRoot() if type(self) is ParallelKalman else None

    def _filter(self, model: LinearModel, series: Series) -> Pass[None]:
        if model._diffuse_states:
            return Kalman()._filter(model, series)
        return self._by_scans(model, series).result

    def _by_scans(self, model: LinearModel, series: Series) -> Forward[Belief[Gaussian]]:
        prior = self.init(at_time(model, 0), None).hidden
        moves = each_step(lambda m, y, _: decorrelated(*equations(m, y), y.observed), model, series)
        arrivals = _prepend(Affine(jnp.zeros_like(prior.cov), *prior), moves)

        def begin(model: LinearModel, y: Observation, arrival: Affine) -> tuple[Span, Array]:
            system, value = equations(model, y)
            part, singular = span(arrival, system.measure, value, y.observed)
            return part, singular & (y.index > 0)

        spans, singular = each_step(begin, model, series, arrivals)
        filtered = lax.associative_scan(jax.vmap(join), spans).law
        following = jax.vmap(predict)(Gaussian(filtered.offset, filtered.cov), moves)
        predicted = _prepend(prior, following)

        def one(model: LinearModel, y: Observation, hidden: Gaussian) -> FilterStep[Gaussian]:
            system, value = equations(model, y)
            return filter_step(system, hidden, value, y.observed)

        steps = each_step(one, model, series, predicted)
        estimates = each_step(
            lambda m, _, x: report(m, *x)[1], model, series, (predicted, None, steps)
        )
        last = Belief(jax.tree.map(lambda x: x[-1], following), None)
        wide = jax.vmap(dwarfs_noise, (0, 0, None))(
            steps.innovation, moves, float(jnp.finfo(series.y.dtype).eps) ** _MARGIN
        )
        loglik = jnp.where((singular | wide).any(), jnp.nan, present(estimates.step_loglik).sum())
        return Forward(Pass(estimates, Outcome.of(loglik, last)), Belief(predicted, None), last)

    def _smooth(self, model: LinearModel, series: Series) -> Pass[PairMoments]:
        if model._diffuse_states:
            return Kalman()._smooth(model, series)
        filtered, beliefs, last = self._by_scans(model, series)

        def lag_one(model: LinearModel, y: Observation, hidden: Gaussian) -> tuple[LagOne, Affine]:
            system, value = equations(model, y)
            move = decorrelated(system, value, y.observed)
            return LagOne.of(system, hidden, value, y.observed), move

        def choose(lag: LagOne, move: Affine, evidence: Gaussian) -> tuple[Affine, Array]:
            smoothed, lag_cov = lag.by_evidence(evidence)
            direct = (Affine(jnp.zeros_like(lag_cov), *smoothed), lag_cov)
            cancels = lag.cancels(evidence, smoothed)
            return lax.cond(
                cancels, lambda: (invert(lag.filtered, move), 0 * lag_cov), lambda: direct
            )

        lags, moves = each_step(lag_one, model, series, beliefs.hidden)
        evidence = _backward(lags.carry, no_evidence(last.hidden))[1]
        kernels, lag_cov = jax.vmap(choose)(lags, moves, evidence)
        smoothed, later = _backward(kernels, last.hidden)
        parts = (smoothed, later, lag_cov + later.cov @ kernels.matrix.mT)
        estimates = each_step(
            lambda m, y, x: report_smoothed(m, equations(m, y)[0].measure, *x, unknown=None),
            model,
            series,
            parts,
        )
        return with_smoothed(filtered, estimates)

    def _gains_without_gaps(self, model: LinearModel, count: int) -> bool:
        return False

    def _backup(self) -> Kalman:
        return Kalman()


def span(arrival: Affine, measure: Affine, y: Array, observed: Array) -> tuple[Span, Array]:
    """One step as a span, and whether an observation is certain given the state before."""
    posterior, innovation = update(Gaussian(arrival.offset, arrival.cov), measure, y, observed)
    loading, weighted = innovation.weigh(measure.matrix @ arrival.matrix)
    _, gain = innovation.weigh(measure.matrix @ arrival.cov)
    evidence = Gaussian(weighted @ innovation.residual, weighted @ loading)
    law = Affine(arrival.matrix - gain @ loading, *posterior)
    return Span(law, evidence), innovation.skipped.any()


def join(first: Span, second: Span) -> Span:
    """Two consecutive spans as one."""
    (matrix, offset, cov), (gradient, curvature) = first.law, second.evidence
    kept = jnp.linalg.inv(jnp.eye(len(cov), dtype=cov.dtype) + cov @ curvature)
    middle = Gaussian(kept @ (offset + cov @ gradient), symmetric(kept @ cov))
    through = kept @ matrix
    evidence = Gaussian(
        first.evidence.mean + through.T @ (gradient - curvature @ offset),
        symmetric(first.evidence.cov + through.T @ curvature @ matrix),
    )
    return Span(Affine(second.law.matrix @ through, *predict(middle, second.law)), evidence)


def _backward(laws: Affine, end: Gaussian) -> tuple[Gaussian, Gaussian]:
    """`g[t] = predict(g[t+1], laws[t])` from `g[T] = end`: the values at t, and at t + 1."""

    def compose(later: Affine, earlier: Affine) -> Affine:
        return Affine(earlier.matrix @ later.matrix, *predict(Gaussian(*later[1:]), earlier))

    whole = lax.associative_scan(jax.vmap(compose), laws, reverse=True)
    now = jax.vmap(predict, (None, 0))(end, whole)
    return now, jax.tree.map(lambda x, e: jnp.concatenate([x[1:], e[None]]), now, end)


def _prepend(first: Law, steps: Law) -> Law:
    return jax.tree.map(lambda a, x: jnp.concatenate([a[None], x[:-1]]), first, steps)
