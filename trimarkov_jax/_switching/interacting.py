"""`IMM` and `GPB2` where each Gaussian has a linearisation of its own, and a smoother for them.

A model without regimes is the case of one, so the updates of `_tracking` serve both.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import Decoded, Estimates, Pass
from .._contracts.method import Decoder, Method, Smoother, Verb, with_smoothed
from .._contracts.model import Extent, Model
from .._contracts.series import Observation, Series, sweep
from .._linear.system import GaussianModel
from .._nonlinear.conditional import Conditional
from .._nonlinear.rule import Rule
from .._numerics.algebra import nonnegative, safe_log
from .._numerics.angles import wrap
from .._numerics.control import choose, each
from .._numerics.factored import factored
from .._numerics.gaussian import Affine, Gaussian, invert, log_density, predict
from .._numerics.trellis import extend_best, trace_back
from .._pytrees.parameters import changed
from .arrival import Mixture
from .later_data import by_branch
from .method import weigh
from .regimes import Regimes, collapsed, plain
from .system import JumpModel, stack


class Forks(NamedTuple):
    """The predictions for each pair of the last regime and this one. I is 1 once they are merged."""

    parts: Gaussian
    log_weights: Float[Array, "I K"]
    log_transition: Float[Array, "K K"]


class Updated(NamedTuple):
    """What y makes of one prediction. `extras` are averaged over the posterior, and reported."""

    posterior: Gaussian
    evidence: Float[Array, ""]
    expected: Gaussian
    extras: dict[str, Array]


class Filtered(NamedTuple):
    """`potentials` are log P(r[t] = j, y[t] | r[t-1] = i, earlier y)."""

    mixture: Mixture
    potentials: Float[Array, "K K"]


class Interacting(Smoother[Model, Forks], Decoder[Model, Forks]):
    """With `merges_first` it is `IMM`, and otherwise `GPB2`."""

    models: ClassVar[tuple[type, ...]] = (JumpModel, GaussianModel)
    rule: Rule
    merges_first: bool = eqx.field(static=True)

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        if isinstance(model, JumpModel):
            return model._axes.is_plain and verb != "sample"
        return super()._accepts(model, verb) and verb not in ("sample", "decode")

    def _prepare(self, model: Model, extent: Extent) -> tuple[Method, Model]:
        if self.merges_first and len(Regimes(model).table) > 1:
            raise ValueError(
                "IMM merges before it moves, so it cannot take these regimes, which depend on a pair; "
                "use GPB2"
            )
        return self, model

    def _stable_form(self, model: Model) -> Method | None:
        if self.rule._factored or getattr(model, "recurrence", None) is not None:
            return None
        return changed(self, rule=changed(self.rule, _factored=True))

    def _update(self, regime: Conditional, prior: Gaussian, y: Observation) -> Updated:
        posterior, innovation = self.rule._observe(regime, prior, y)
        return Updated(posterior, log_density(innovation), innovation.expected, {})

    def init(self, model: Model, key: PRNGKeyArray | None) -> Forks:
        regimes = Regimes(model)
        count, lines = regimes.count, len(regimes.table)
        priors = [regimes.table[j % lines][j]._prior() for j in range(count)]
        parts = stack([factored(x) if self.rule._factored else x for x in priors])
        odds = jnp.ones(1) if regimes.switching is None else regimes.switching.chain._first()
        odds = safe_log(odds).astype(parts.mean.dtype)
        if self.merges_first:
            log_weights = odds[None]
        else:  # the first step has no earlier regime, and takes the diagonal of a table of pairs
            log_weights = jnp.where(jnp.eye(count, dtype=bool), odds, -jnp.inf)
        parts = jax.tree.map(lambda x: lax.broadcast(x, log_weights.shape[:1]), parts)
        return Forks(parts, log_weights, jnp.tile(odds, (count, 1)))

    def step(
        self, model: Model, belief: Forks, y: Observation
    ) -> tuple[Forks, Estimates[Filtered]]:
        regimes = Regimes(model)
        seen = regimes.over(lambda regime, prior: self._update(regime, prior, y), belief.parts)
        log_weights, loglik = weigh(belief.log_weights, seen.evidence)
        filtered = regimes.merged(seen.posterior, log_weights)
        before = regimes.describe(regimes.merged(belief.parts, belief.log_weights))
        by_regime = regimes.merged(seen.expected, belief.log_weights, 1)
        expected = collapsed(jnp.exp(by_regime.log_weights), by_regime.parts, regimes.angles[1])
        extras = {n: jnp.tensordot(jnp.exp(log_weights), x, 2) for n, x in seen.extras.items()}
        estimates = regimes.describe(filtered) | Estimates(
            predicted_mean=before.mean,
            predicted_cov=before.cov,
            predicted_probs=before.regime_probs,
            observation_mean=expected.mean,
            observation_cov=nonnegative(expected.cov),
            step_loglik=loglik,
            extras=extras | {"_expected": by_regime},
        )
        if y.value.shape == expected.mean.shape:
            error = wrap(y.value - expected.mean, regimes.angles[1])
            estimates.innovation = jnp.where(y.observed, error, jnp.nan)
        detail = Filtered(filtered, belief.log_transition + seen.evidence)
        return self._predicted(regimes, filtered, y), estimates.with_detail(detail)

    def _predicted(self, regimes: Regimes, filtered: Mixture, y: Observation) -> Forks:
        def moved(regime: Conditional, part: Gaussian) -> Gaussian:
            return predict(part, self.rule._onward(regime, part, y))

        parts, log_transition = regimes.leaving(filtered.parts, y)
        log_weights = filtered.log_weights[:, None] + log_transition
        if self.merges_first:
            parts, log_weights = jax.tree.map(lambda x: x[None], regimes.merged(parts, log_weights))
        return Forks(regimes.over(moved, parts), log_weights, log_transition)

    def _smooth(self, model: Model, series: Series) -> Pass[None]:
        def step(
            now: tuple[Interacting, Model], later: Mixture, y: Observation, filtered: Mixture
        ) -> tuple[Mixture, Estimates[None]]:
            return now[0]._back(Regimes(now[1]), filtered, later, y, series.end)

        filtered = self._filter(model, series)
        mixtures = filtered.steps.detail.mixture
        last = jax.tree.map(lambda x: x[-1], mixtures)
        last = last._replace(parts=plain(last.parts))
        smoothed = sweep(step, last, (self, model), series, mixtures, reverse=True)[1]
        return with_smoothed(filtered, smoothed | Estimates(extras=filtered.steps.extras))

    def _back(
        self, regimes: Regimes, filtered: Mixture, later: Mixture, y: Observation, end: Array | int
    ) -> tuple[Mixture, Estimates[None]]:
        def link(regime: Conditional, part: Gaussian) -> tuple[Affine, Gaussian]:
            move = self.rule._onward(regime, part, y)
            return invert(part, move), plain(predict(part, move))

        def into(after: Gaussian, branches: Gaussian, odds: Array) -> tuple[Gaussian, Array]:
            near = branches._replace(mean=wrap(branches.mean, angles, after.mean))
            if regimes.count == 1:
                laws, earlier = jax.tree.map(lambda x: x[None], after), jnp.ones_like(odds)
            else:
                laws, earlier = by_branch(after, near, odds)
            return laws._replace(mean=laws.mean + (branches.mean - near.mean)), earlier

        angles, (parts, log_transition) = regimes.angles[0], regimes.leaving(filtered.parts, y)
        kernels, predicted = regimes.over(link, parts)
        log_prior = filtered.log_weights[:, None] + log_transition
        then, earlier = jax.tree.map(
            lambda x: x.swapaxes(0, 1), each(into, (0, 1, 1))(later.parts, predicted, log_prior)
        )
        now = each(each(predict))(then, kernels)
        log_joint = safe_log(earlier) + later.log_weights
        smoothed = regimes.merged(jax.tree.map(lambda x: x.swapaxes(0, 1), now), log_joint.T)
        filtered = filtered._replace(parts=plain(filtered.parts))
        smoothed = choose(y.index + 1 >= end, filtered, smoothed)

        joint, within = jnp.exp(log_joint), then.cov @ kernels.matrix.mT
        ahead, behind = then.mean, now.mean
        if (masks := regimes.masks(joint.dtype)) is not None:
            within *= masks[None, :, :, None] * masks[:, None, None, :]
            ahead, behind = masks * ahead, masks[:, None] * behind
        ahead = wrap(ahead - regimes.overall(later).mean, angles)
        behind = wrap(behind - regimes.overall(smoothed).mean, angles)
        lag_cov = jnp.tensordot(joint, within + ahead[..., None] * behind[:, :, None], 2)
        state, pairs = regimes.first._state, None if regimes.switching is None else joint
        return smoothed, regimes.describe(smoothed) | Estimates(
            pair_probs=pairs, lag_cov=lag_cov[state, state]
        )

    def _decode(self, model: Model, series: Series) -> Decoded:
        steps, outcome = self._filter(model, series)
        return Decoded(best_path(steps.detail.potentials, series.end), outcome.ok)


def best_path(potentials: Float[Array, "T K K"], end: Array | int) -> Array:
    """Viterbi's, where the first step comes from state 0."""

    def step(scores: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return extend_best(scores, now[0], now[1] >= end)

    start = safe_log(jnp.eye(potentials.shape[-1], dtype=potentials.dtype)[0])
    scores, parents = lax.scan(step, start, (potentials, jnp.arange(len(potentials))))
    return trace_back(parents, jnp.argmax(scores))
