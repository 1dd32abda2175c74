"""Dropping the diffuse columns once the first steps have resolved them (Durbin and Koopman, §5.7).

After `head` steps the diffuse part is folded into the state, and the rest is an ordinary pass. Its
evidence (r, N) about the state at the fold then corrects each smoothed state of the head by C r and
C N C', where C is the covariance of the two states given the head alone.
"""

from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, PRNGKeyArray

from .._contracts.estimates import Estimates, Outcome, Pass, present
from .._contracts.method import Forward, backward_pass, forward, with_smoothed
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import diagonal, symmetric
from .._numerics.gaussian import Gaussian
from .._pytrees.parameters import changed
from . import diffuse
from .ahead import over_time
from .classical import LinearGaussian
from .kalman import CovarianceForm, Kalman
from .method import Belief, Message, PairMoments, equations, report_smoothed
from .recursions import LagOne, decorrelated, no_evidence, smoother_step
from .system import LinearModel
from .unknown import Unknown


class _Tail(CovarianceForm):
    """Starts from the state at the fold."""

    start: Gaussian

    def init(self, model: LinearModel, key: PRNGKeyArray | None) -> Belief[Gaussian]:
        return Belief(self.start, None)


class _Part(NamedTuple):
    model: LinearGaussian
    series: Series
    forward: Forward[Belief[Gaussian]]


class Folding(Kalman):
    """A first attempt. A series is not `ok` unless its head resolves the start, and does so well."""

    _reads_structure: ClassVar[bool] = True
    head: int = eqx.field(static=True)

    def _parts(self, model: LinearModel, series: Series) -> tuple[_Part, _Part, Outcome]:
        early, first = _cut(model, series, slice(0, self.head), 0)
        head = forward(CovarianceForm(), early, first)
        unknown = present(diffuse.solved(head.last.unknown))
        late, rest = _cut(
            changed(model, diffuse=()), series, slice(self.head, None), series.horizon
        )
        tail = forward(_Tail(diffuse.marginal(head.last.hidden, unknown)), late, rest)
        (ok, loglik, _), later = head.result.outcome, tail.result.outcome
        outcome = Outcome(
            ok & later.ok & _is_well_conditioned(unknown.unknown),
            present(loglik) + present(later.loglik),
        )
        return _Part(early, first, head), _Part(late, rest, tail), outcome

    def _filter(self, model: LinearModel, series: Series) -> Pass[None]:
        head, tail, (ok, loglik, _) = self._parts(model, series)
        steps = _joined(head.forward.result.steps, tail.forward.result.steps)
        return Pass(steps, Outcome(ok, jnp.where(ok, present(loglik), jnp.nan)))

    def _smooth(self, model: LinearModel, series: Series) -> Pass[PairMoments]:
        head, tail, outcome = self._parts(model, series)
        late, message = backward_pass(CovarianceForm(), *tail)
        early, accurate = _smooth_head(head, message)
        steps = _joined(with_smoothed(head.forward.result, early).steps, late.steps)
        return Pass(steps, outcome._replace(ok=outcome.ok & accurate))


class _Later(NamedTuple):
    """Of the next step. `evidence` and `given_head` rest on the head alone, and have columns for δ.

    `onward` is the product of the L' from there to the fold, and `cross` is its C.
    """

    evidence: Gaussian
    given_head: Gaussian
    onward: Array
    smoothed: Gaussian
    cross: Array
    accurate: Bool[Array, ""]


def _smooth_head(
    head: _Part, tail: Message[Gaussian]
) -> tuple[Estimates[PairMoments], Bool[Array, ""]]:
    """Also says whether the variances keep their digits, as the tail takes most of them away."""
    (end, learnt), (r, curvature) = head.forward.last, tail.evidence
    unknown, least = present(diffuse.solved(learnt)), jnp.finfo(r.dtype).eps ** 0.4
    roots = unknown.inverse[:, :-1]
    # Cov(δ, the state at the fold)
    with_end = (roots * unknown.unknown.variance) @ (end.mean[:, 1:] @ roots).T

    def step(
        model: LinearModel, carry: _Later, y: Observation, belief: Belief
    ) -> tuple[_Later, Estimates]:
        evidence, later, onward, final, later_cross, accurate = carry
        system, value = equations(model, y)
        lag = LagOne.of(system, belief.hidden, value, y.observed)
        back = smoother_step(lag, evidence, later, lambda: decorrelated(system, value, y.observed))
        own = diffuse.marginal(back.smoothed, unknown)
        cross = lag.cross.T @ onward + back.smoothed.mean[:, 1:] @ with_end
        weighed = curvature @ cross.T
        now = Gaussian(own.mean + cross @ r, symmetric(own.cov - cross @ weighed))
        lag_cov = diffuse.covariance(back.lag_cov, later.mean, back.smoothed.mean, unknown)
        measure = model._system(y.input).measure
        estimates = report_smoothed(
            model, measure, now, final, lag_cov - later_cross @ weighed, None
        )
        # A wide filtered law would cost `cross` its digits, just as it does the smoothed variance.
        before = jnp.maximum(diagonal(own.cov), diagonal(lag.filtered.cov))
        accurate &= (diagonal(now.cov) >= least * before).all()
        product = lag.carry.matrix @ onward
        return _Later(back.evidence, back.smoothed, product, now, cross, accurate), estimates

    identity, folded = jnp.eye(len(r), dtype=r.dtype), diffuse.marginal(end, unknown)
    start = _Later(no_evidence(end), end, identity, tail.later, folded.cov, jnp.array(True))
    carry, steps = sweep(step, start, head.model, head.series, head.forward.beliefs, reverse=True)
    return steps, carry.accurate


def _is_well_conditioned(unknown: Unknown) -> Bool[Array, ""]:
    """Whether no entry of δ is so nearly a combination of others that a covariance could not hold it."""
    inflation = unknown.information * unknown.variances()
    return (unknown.resolved & (inflation < jnp.finfo(inflation.dtype).eps ** -0.4)).all()


def _cut(
    model: LinearModel, series: Series, steps: slice, horizon: int
) -> tuple[LinearGaussian, Series]:
    model, inputs = over_time(lambda x: x[steps], model, series.inputs)
    length = present(series.length) - steps.start if series.padded else None
    own = changed(series, y=series.y[steps], inputs=inputs, length=length, horizon=horizon)
    return cast(LinearGaussian, model), own


def _joined(head: Estimates, tail: Estimates) -> Estimates:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), head, tail)
