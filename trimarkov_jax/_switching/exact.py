"""The exact filter and smoother of a switching pairwise model. See Abbassi (2012), §5.2.3.

If y[t+1] does not depend on the hidden state given y[t] (γ = 0), then (r, y) is a hidden Markov
chain, and x[t+1] is affine in x[t] given the regimes and y. So the weights of the branches do not
depend on x, and merging branches by their moments, as `GPB2` does, loses nothing of the mean and
the covariance. The same holds if y depends only on entries that each step renews;
docs/switching.md has the proof.
"""

from types import ModuleType
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contracts.estimates import Estimates, present
from .._contracts.method import Method
from .._contracts.model import Extent
from .._contracts.series import Observation
from .._engine import has_gpu_kernels, is_on_cpu
from .._linear.pairwise import JointModel
from .._numerics.algebra import diagonal, tolerance
from .._numerics.control import each, rarely
from .._numerics.factored import factored
from .._numerics.gaussian import Affine, Gaussian, invert, predict, regress
from .._numerics.weights import normalise
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import TimeVarying, changed, values_of
from .arrival import Arrival, Mixture
from .collapsing import GPB2, Pairs, interact, measure_each
from .method import Belief, Branches, Seen, weigh
from .regimes import plain
from .system import JumpModel

_MIN_REGIMES_TO_MERGE_FIRST = 4
_REFUSAL = (
    "ExactSwitching needs aligned pairwise or triplet regimes in which y[t+1] does not depend on the "
    "hidden state (γ = 0), or one list of them with γ[k] (α[j] − M[j] γ[j]) = 0 for all j and k; use "
    "model.decoupled(), or GPB2"
)


class ExactSwitching(GPB2):
    """The exact filter and smoother, in time linear in T, for a model such as `decoupled()` gives.

    It also takes the second exact family of the manual, where y depends on the state. After a gap, the
    missing y is carried as one Gaussian for each regime. From there on the result is that of `GPB2`,
    and the error fades as the model forgets the gap.
    """

    _takes_recurrence: ClassVar[bool] = False
    _may_widen: ClassVar[bool] = False
    _takes_nonlinear: ClassVar[bool] = False

    def _prepare(self, model: JumpModel, extent: Extent) -> tuple[Method, JumpModel]:
        regimes = [cast(JointModel, regime) for line in model._table for regime in line]
        if not all(isinstance(x, JointModel) for x in regimes) or model._is_lagged:
            raise ValueError(_REFUSAL)
        is_known = checks.is_concrete(regimes) and model.coefficients is None
        if is_known and not any(_coupled(regime, np) for regime in regimes):
            return self, model
        if len(model._table) > 1:  # traced, it is judged at each step
            if is_known:
                raise ValueError(_REFUSAL)
            return self, model
        if is_known and _remembers(regimes):
            raise ValueError(_REFUSAL)
        return changed(Renewing(), _factored=self._factored), model

    def step(self, model: JumpModel, belief: Belief, y: Observation) -> tuple[Belief, Estimates]:
        following, estimates = super().step(model, belief, y)
        inexact = self._is_inexact(model._after(y), belief.arrival, following.arrival)
        estimates.step_loglik = jnp.where(inexact, jnp.nan, present(estimates.step_loglik))
        return following, estimates

    def _is_inexact(self, model: JumpModel, before: Arrival, after: Arrival) -> Array:
        return model._stacked(lambda regime: _coupled(cast(JointModel, regime), jnp)).any()

    def _advance(self, own: Mixture, arrival: Arrival, y: Observation) -> tuple[Mixture, Seen]:
        """If the last y is known, all branches into a regime give y one law, and so can merge first."""
        lines, count = arrival.moves.cov.shape[:2]
        has_branches = is_on_cpu() or has_gpu_kernels()
        if lines > 1 or count < _MIN_REGIMES_TO_MERGE_FIRST or not has_branches:
            return super()._advance(own, arrival, y)
        predicted = interact(own, arrival)
        parts, evidence = measure_each(predicted.parts, arrival, y)
        log_weights, loglik = weigh(predicted.log_weights, evidence)
        move = arrival.by_state(jax.tree.map(lambda x: x[0], arrival.moves))
        moved = (move.matrix * own.parts.mean[:, None, None]).sum(axis=-1) + move.offset
        detail = Branches(arrival.log_transition + evidence, moved - predicted.parts.mean)
        merged = Mixture(parts, log_weights)
        usual = merged, Seen(merged, loglik, Estimates(detail=detail))
        last, noise = plain(own.parts), jax.vmap(diagonal)(move.cov).min(axis=0)
        spread = jax.vmap(diagonal)(last.cov) + (last.mean - last.mean[0]) ** 2
        is_unknown = (spread > tolerance(noise) ** 1.6 * noise)[:, -len(y.value) :].any()
        return rarely(is_unknown, lambda: GPB2._advance(self, own, arrival, y), usual)

    def _pairs(
        self, filtered: Mixture, onward: Arrival, y: Observation, later: Mixture, branches: Branches
    ) -> Pairs:
        potentials, shifts = branches
        kernel = normalise(filtered.log_weights[:, None] + potentials, axis=0)[0]
        then = Gaussian(
            later.parts.mean + present(shifts), lax.broadcast(later.parts.cov, (len(kernel),))
        )
        now, lag_cov = self._given_the_next(filtered, onward, then, len(y.value))
        approximate = super()._pairs
        exact = Pairs(kernel, now, then, lag_cov)
        return rarely(
            ~y.observed.all(), lambda: approximate(filtered, onward, y, later, branches), exact
        )

    def _given_the_next(
        self, filtered: Mixture, onward: Arrival, then: Gaussian, width: int
    ) -> tuple[Gaussian, Array]:
        """Given r[t] and y[t], later data say nothing more about x[t]."""
        count = len(then.mean)
        now = jax.tree.map(lambda x: jnp.repeat(x[:, None], count, axis=1), filtered.parts)
        matrices = onward.by_state(onward.moves.matrix, 1)
        matrices = matrices if len(matrices) == 1 else onward.by_state(matrices)
        return now, matrices @ now.cov


class Renewing(ExactSwitching):
    """For the second family, and for a model that may be of either."""

    def _prepare(self, model: JumpModel, extent: Extent) -> tuple[Method, JumpModel]:
        return self, model

    def _is_inexact(self, model: JumpModel, before: Arrival, after: Arrival) -> Array:
        regimes, hidden = model._table[0], model._table[0][0]._hidden_dim
        matrix, _, cov = jax.tree.map(lambda x: lax.stop_gradient(x[0]), before.moves)
        gain = each(regress)(cov[:, hidden:, hidden:], cov[:, hidden:, :hidden])
        variance = jnp.stack([_variances(cast(JointModel, x), jnp) for x in regimes]).max(axis=0)
        return _leaks(matrix[:, None], gain[:, None], after.moves.matrix[0], variance, jnp)

    def _advance(self, own: Mixture, arrival: Arrival, y: Observation) -> tuple[Mixture, Seen]:
        return GPB2._advance(self, own, arrival, y)

    def _given_the_next(
        self, filtered: Mixture, onward: Arrival, then: Gaussian, width: int
    ) -> tuple[Gaussian, Array]:
        """Given r[t], r[t+1] and y up to t + 1, later data say nothing more about x[t]."""
        y = slice(-width, None)

        def by_next_y(state: Gaussian, move: Affine, _: None) -> tuple[Affine, Array]:
            back = invert(state, Affine(move.matrix[y], move.offset[y], move.cov[y, y]))
            moved = plain(predict(state, move)).cov
            return back, move.matrix @ state.cov - moved[:, y] @ back.matrix.T

        back, lag_cov = onward.over_pairs(by_next_y, plain(filtered.parts))
        now = each(each(predict))(Gaussian(then.mean[..., y], then.cov[..., y, y]), back)
        now = each(each(factored))(now) if self._factored else now
        return now, lag_cov + then.cov[..., y] @ back.matrix.mT


def _variances(regime: JointModel, xp: ModuleType) -> AnyArray:
    """The scale of each entry of z."""

    def largest(cov: AnyArray) -> AnyArray:
        return xp.diagonal(cov, axis1=-2, axis2=-1).reshape(-1, cov.shape[-1]).max(axis=0)

    of_shocks = largest(xp.asarray(values_of(regime.transition_cov)))
    return of_shocks + largest(xp.asarray(regime.initial_cov))


def _matters(slopes: AnyArray, variance: AnyArray, xp: ModuleType) -> Array:
    """Whether any slope of y on the hidden state is more than rounding, beside their spreads."""
    hidden = slopes.shape[-1]
    effect = slopes**2 * xp.where(variance[:hidden] > 0, variance[:hidden], 1)
    return (effect > tolerance(cast(Array, slopes)) ** 1.6 * variance[hidden:, None]).any()


def _coupled(regime: JointModel, xp: ModuleType) -> Array:
    hidden, matrix = regime._hidden_dim, xp.asarray(values_of(regime.transition))
    return _matters(matrix[..., hidden:, :hidden], _variances(regime, xp), xp)


def _leaks(
    first: AnyArray, gain: AnyArray, second: AnyArray, variance: AnyArray, xp: ModuleType
) -> Array:
    """Whether y after the `second` move sees any of the state before the `first`, whose M is `gain`."""
    hidden = gain.shape[-2]
    kept = first[..., :hidden, :hidden] - gain @ first[..., hidden:, :hidden]
    return _matters(second[..., hidden:, :hidden] @ kept, variance, xp)


def _remembers(regimes: list[JointModel]) -> bool:
    """`_leaks`, on the host, for every two regimes at consecutive steps."""

    def by_step(value: Array | TimeVarying, steps: slice) -> np.ndarray:
        if not isinstance(value, TimeVarying):
            return np.asarray(value)[..., None, :, :]
        return np.asarray(value.values)[..., :shortest, :, :][..., steps, :, :]

    varying = [x for own in regimes for x in (own.transition, own.transition_cov)]
    shortest = min((x.values.shape[-3] for x in varying if isinstance(x, TimeVarying)), default=1)
    variance, hidden = np.max([_variances(x, np) for x in regimes], axis=0), regimes[0]._hidden_dim
    for first in regimes:
        matrix, cov = (by_step(x, slice(-1)) for x in (first.transition, first.transition_cov))
        unit = np.sqrt(np.where(variance > 0, variance, 1))[hidden:].astype(cov.dtype)
        inverse = np.linalg.pinv(cov[..., hidden:, hidden:] / np.outer(unit, unit), hermitian=True)
        gain = cov[..., :hidden, hidden:] @ (inverse / np.outer(unit, unit))
        for second in regimes:
            if _leaks(matrix, gain, by_step(second.transition, slice(1, None)), variance, np):
                return True
    return False
