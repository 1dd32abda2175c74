"""Methods that hold one Gaussian for each regime, and their smoother: Kim's, unless it fails."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from .._contracts.estimates import Decoded, Draw, Estimates, Pass, present
from .._contracts.method import Method, Smoother, Verb, with_smoothed
from .._contracts.model import Extent, Model
from .._contracts.series import Observation, Series, sweep
from .._discrete.forward_backward import PairProbs
from .._linear.method import PairMoments
from .._nonlinear.filter import Approximate, as_rule
from .._nonlinear.taylor import Extended
from .._numerics.algebra import diagonal, safe_log
from .._numerics.control import choose, each, rarely
from .._numerics.factored import factored
from .._numerics.gaussian import Gaussian, collapse, predict
from .._numerics.trellis import draw_back
from .._numerics.weights import normalise, row
from .._pytrees.parameters import changed
from .arrival import Arrival, Mixture
from .interacting import Interacting, best_path
from .later_data import by_branch
from .method import (
    Branches,
    Filtered,
    Seen,
    SwitchingMethod,
    by_regime,
    describe,
    merge,
    sample_along,
    weigh,
)
from .regimes import plain
from .system import JumpModel

_MOST_WIDENING = 0.1
"""A smoother should narrow the filter's variances. This is the mean log-ratio past which it has failed."""


class Pairs(NamedTuple):
    """Given the series and (r[t], r[t+1]) = (i, j): the laws of the hidden vector at t and at t + 1,
    and their covariance. `kernel` is P(r[t] = i | r[t+1] = j)."""

    kernel: Float[Array, "K K"]
    now: Gaussian
    later: Gaussian
    lag_cov: Float[Array, "K K n n"]


class SwitchingPosterior(NamedTuple):
    """The laws of the regime and of the pair of regimes, and the hidden vector given each."""

    regimes: PairProbs[Array]
    states: Gaussian
    moves: PairMoments


class Collapsing(SwitchingMethod[PyTree], Smoother):
    """Each step gives its `Branches`. The belief is the mixture, unless a subclass adds to it."""

    _takes_recurrence: ClassVar[bool] = True
    _may_widen: ClassVar[bool] = True
    """Whether its `_pairs` can fail, so that a series may need a second backward pass."""

    def _begin(self, mixture: Mixture, key: PRNGKeyArray | None) -> PyTree:
        return mixture

    def _pairs(
        self, filtered: Mixture, onward: Arrival, y: Observation, later: Mixture, branches: Branches
    ) -> Pairs:
        """Kim's approximation: given r[t+1], later data say nothing more about r[t]."""

        laws = onward.over_pairs(lambda state, move, _: onward.back(state, move), filtered.parts)
        now = each(each(predict), (None, 0))(later.parts, laws)
        kernel = normalise(filtered.log_weights[:, None] + onward.log_transition, axis=0)[0]
        then = jax.tree.map(lambda x: lax.broadcast(x, (len(kernel),)), plain(later.parts))
        return Pairs(kernel, now, then, later.parts.cov @ laws.matrix.mT)

    def _pairs_by_data(self, filtered: Mixture, onward: Arrival, later: Mixture) -> Pairs:
        """With what `later_data.py` finds of each pair."""
        laws, predicted = onward.over_pairs(
            lambda state, move, _: (onward.back(state, move), plain(predict(state, move))),
            filtered.parts,
        )
        log_prior = filtered.log_weights[:, None] + onward.log_transition
        then, kernel = jax.tree.map(
            lambda x: x.swapaxes(0, 1),
            each(by_branch, (0, 1, 1))(plain(later.parts), predicted, log_prior),
        )
        now = each(each(predict))(then, laws)
        now = each(each(factored))(now) if self._factored else now
        return Pairs(kernel, now, then, then.cov @ laws.matrix.mT)

    def _smooth(self, model: JumpModel, series: Series) -> Pass["Bridge"]:
        def backward(by_data: bool) -> Estimates[Bridge]:
            def step(
                model: JumpModel, later: Filtered, y: Observation, now: Filtered
            ) -> tuple[Filtered, Estimates[Bridge]]:
                bridge = Bridge(self, now.mixture, later, now.columns, by_data)
                smoothed, estimates = bridge.smoothed(model, y, series.end)
                bridge = bridge._replace(by_data=jnp.array(by_data) if self._may_widen else None)
                shown = by_regime(model, estimates).with_detail(bridge)
                return now._replace(mixture=smoothed), shown

            return sweep(step, last, model, series, stored, reverse=True)[1]

        filtered = self._filter(model, series)
        stored: Filtered = filtered.steps.detail
        last = jax.tree.map(lambda x: x[-1], stored)
        if last.columns is not None:  # this pass cannot say which entries stay unbounded
            filtered = Pass(
                filtered.steps,
                filtered.outcome._replace(ok=filtered.outcome.ok & ~last.columns.any()),
            )
        smoothed = backward(False)
        if self._may_widen:
            widens = _widens(present(filtered.steps.cov), present(smoothed.cov), series.end)
            smoothed = rarely(widens, lambda: backward(True), smoothed)
        return with_smoothed(filtered, smoothed)

    def _decode(self, model: JumpModel, series: Series) -> Decoded:
        steps, outcome = self._filter(model, series)
        states = best_path(steps.detail.branches.potentials, series.end)
        return Decoded(model._axes.regime(states), outcome.ok)

    def _sample(self, model: JumpModel, series: Series) -> Draw:
        def earlier(now: tuple[Array, Array], regime: Array) -> Array:
            return normalise(now[0] + row(now[1].T, regime))[0]

        (estimates, outcome), key = self._filter(model, series), present(series.spare_key(1))
        filtered = estimates.detail.mixture.log_weights
        steps = (jnp.roll(filtered, 1, axis=0), estimates.detail.branches.potentials)
        drawn_path = draw_back(key, earlier, steps, jnp.exp(filtered[-1]))
        return sample_along(self._linear, model, series, drawn_path, outcome.ok)


def _widens(
    filtered: Float[Array, "T n n"], smoothed: Float[Array, "T n n"], end: Array | int
) -> Bool[Array, ""]:
    before, after = (jax.vmap(diagonal)(lax.stop_gradient(x)) for x in (filtered, smoothed))
    used = (
        (before > 0) & (before < jnp.inf) & (after > 0) & (jnp.arange(len(before)) < end)[:, None]
    )
    ratios = jnp.log(jnp.where(used, after, 1) / jnp.where(used, before, 1))
    return (ratios.sum(axis=0) > _MOST_WIDENING * jnp.maximum(used.sum(axis=0), 10)).any()


class Bridge(NamedTuple):
    """The filtered mixture of a step, and the smoothed one of the next with the branches into it.

    EM stores these, and computes the moments of the K² pairs from them as it sums.
    """

    method: Collapsing
    filtered: Mixture
    later: Filtered
    columns: Float[Array, "n k"] | None
    by_data: Array | bool | None
    """Whether Kim's approximation failed on this series."""

    def smoothed(
        self, model: JumpModel, y: Observation, end: Array | int
    ) -> tuple[Mixture, Estimates[SwitchingPosterior]]:
        onward = Arrival.after(model, self.filtered, y, self.columns).of(model)
        after = self.later.mixture
        pairs = self.method._pairs(self.filtered, onward, y, after, present(self.later.branches))
        if self.by_data is not None and self.by_data is not False:
            # A prediction says nothing of the directions that a diffuse start leaves flat.
            wanted = self.by_data if self.columns is None else self.by_data & ~self.columns.any()
            better = functools.partial(self.method._pairs_by_data, self.filtered, onward, after)
            pairs = better() if wanted is True else rarely(jnp.asarray(wanted), better, pairs)
        log_joint = safe_log(pairs.kernel) + after.log_weights
        smoothed = merge(jax.tree.map(lambda x: x.swapaxes(0, 1), pairs.now), log_joint.T)
        smoothed = choose(y.index + 1 >= end, self.filtered, smoothed)
        joint, regime = jnp.exp(log_joint), model._table[0][0]
        ahead = pairs.later.mean - after.overall().mean
        behind = pairs.now.mean - smoothed.overall().mean
        lag_cov = jnp.tensordot(joint, pairs.lag_cov + ahead[..., None] * behind[:, :, None], 2)
        estimates = describe(regime, smoothed) | Estimates(
            pair_probs=joint, lag_cov=lag_cov[regime._state, regime._state]
        )
        of_regimes = PairProbs(present(estimates.regime_probs), joint)
        posterior = SwitchingPosterior(
            of_regimes, smoothed.parts, PairMoments(pairs.now, pairs.later, pairs.lag_cov)
        )
        return smoothed, estimates.with_detail(posterior)


class Linearising(Collapsing):
    """It hands regimes that are nonlinear, or of several sizes, to `Interacting`."""

    _merges_first: ClassVar[bool]
    _takes_nonlinear: ClassVar[bool] = True
    method: Approximate | None = eqx.field(default=None, converter=as_rule)

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        if isinstance(model, JumpModel) and not model._is_linear:
            return cls._takes_nonlinear and Interacting._accepts(model, verb)
        return super()._accepts(model, verb)

    def _prepare(self, model: JumpModel, extent: Extent) -> tuple[Method, JumpModel]:
        if not model._is_linear:
            rule = changed(self.method or Extended(), _factored=self._factored)
            return Interacting(rule, self._merges_first)._prepare(model, extent)[0], model
        if self._merges_first and len(model._table) > 1 and not model._table[0][0]._contains_y:
            raise ValueError(
                f"{type(self).__name__} merges before it measures, so it cannot take classical "
                "regimes that depend on a pair; use GPB2"
            )
        return self, model


class GPB2(Linearising):
    """Kim's filter and smoother, the generalised pseudo-Bayesian method of order two; the default.

    It runs K² Kalman steps, then merges the branches that end in the same regime. For nonlinear
    regimes, `method` is the Gaussian approximation; by default `Extended()`.
    """

    _merges_first: ClassVar[bool] = False

    def _advance(self, own: Mixture, arrival: Arrival, y: Observation) -> tuple[Mixture, Seen]:
        branches, evidence = arrival.over_pairs(
            lambda *parts: arrival.observe(*parts, y=y), own.parts
        )
        log_weights, loglik = weigh(own.log_weights[:, None] + arrival.log_transition, evidence)
        merged = merge(branches, log_weights)
        detail = Branches(arrival.log_transition + evidence, branches.mean - merged.parts.mean)
        return merged, Seen(merged, loglik, Estimates(detail=detail))


class IMM(Linearising):
    """Interacting multiple models, with Kim's smoother: merge first, then run K Kalman steps.

    For nonlinear regimes, `method` is the Gaussian approximation; by default `Extended()`.
    """

    _merges_first: ClassVar[bool] = True

    def _advance(self, own: Mixture, arrival: Arrival, y: Observation) -> tuple[Mixture, Seen]:
        predicted = interact(own, arrival)
        parts, evidence = measure_each(predicted.parts, arrival, y)
        log_weights, loglik = weigh(predicted.log_weights, evidence)
        merged = Mixture(parts, log_weights)
        return merged, Seen(
            merged, loglik, Estimates(detail=Branches(arrival.log_transition + evidence))
        )


class MarginalMixing(IMM):
    """`IMM` with regime probabilities from the marginal law of y in each regime.

    These are equations (4.37), (4.41) and (4.43) of Abbassi (2012): the moments of the state in each
    regime are mixed and moved but never conditioned on y. The state estimate is that of `IMM` under
    these probabilities, and `loglik` that of its predictions.
    """

    _takes_recurrence: ClassVar[bool] = False
    _takes_nonlinear: ClassVar[bool] = False

    def _prepare(self, model: JumpModel, extent: Extent) -> tuple[Method, JumpModel]:
        if model._diffuse_states:
            raise ValueError(
                "MarginalMixing needs the marginal law of y, which a diffuse start lacks; use IMM"
            )
        return super()._prepare(model, extent)

    def _begin(self, mixture: Mixture, key: PRNGKeyArray | None) -> tuple[Mixture, Gaussian]:
        return mixture, mixture.parts

    def _advance(self, own: PyTree, arrival: Arrival, y: Observation) -> tuple[PyTree, Seen]:
        mixture, marginal = own
        predicted = interact(mixture, arrival)
        marginal = interact(Mixture(marginal, mixture.log_weights), arrival).parts
        parts, evidence = measure_each(predicted.parts, arrival, y)
        marginal_evidence = measure_each(marginal, arrival, y)[1]
        merged = Mixture(parts, weigh(predicted.log_weights, marginal_evidence)[0])
        loglik = weigh(predicted.log_weights, evidence)[1]
        detail = Branches(arrival.log_transition + marginal_evidence)
        return (merged, marginal), Seen(merged, loglik, Estimates(detail=detail))


def interact(mixture: Mixture, arrival: Arrival) -> Mixture:
    """The prediction for each next regime, merged over the last one."""
    log_weights = mixture.log_weights[:, None] + arrival.log_transition
    if len(arrival.moves.cov) > 1 or arrival.tilt is not None:
        return merge(
            arrival.over_pairs(lambda state, move, _: predict(state, move), mixture.parts),
            log_weights,
        )
    weights, totals = normalise(log_weights, axis=0)
    mixed = each(collapse, (1, None))(weights, mixture.parts)
    return Mixture(
        each(predict)(mixed, arrival.by_state(jax.tree.map(lambda x: x[0], arrival.moves))), totals
    )


def measure_each(parts: Gaussian, arrival: Arrival, y: Observation) -> tuple[Gaussian, Array]:
    laws = arrival.by_state(jax.tree.map(lambda x: x[0], (arrival.moves, arrival.measures)))
    return each(lambda *one: arrival.measure(*one, y=y))(parts, *laws)
