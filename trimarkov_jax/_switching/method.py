"""What the switching methods share.

The exact posterior is a mixture with one Gaussian for each path of regimes, K times more at every
step. Each method extends what it holds by every next regime, then has its own way to stay small.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from .._contracts.estimates import Draw, Estimates, present
from .._contracts.method import Decoder, Sampler, Verb
from .._contracts.model import Model
from .._contracts.series import Observation, Series
from .._linear.kalman import Kalman
from .._linear.system import GaussianModel, LinearModel
from .._numerics.algebra import safe_log
from .._numerics.control import choose, each
from .._numerics.gaussian import Affine, Gaussian, collapse, log_density, predict, update
from .._numerics.weights import log_normalise, normalise
from .._pytrees.parameters import changed
from .system import Along, JumpModel, entry

Own = TypeVar("Own")
Out = TypeVar("Out")


class Mixture(NamedTuple):
    """One Gaussian for each regime."""

    parts: Gaussian
    log_weights: Float[Array, " K"]

    def overall(self) -> Gaussian:
        return collapse(jnp.exp(self.log_weights), self.parts)


class Path(NamedTuple):
    """The Gaussian of one path of regimes, and its last regime."""

    state: Gaussian
    regime: Int[Array, ""]


class Arrival(NamedTuple):
    """How a step is entered: tables (I, K) of moves and measures, and the log-transition (K, K).

    The first step is entered by a move that forgets the state and draws from the initial law.
    """

    moves: Affine
    log_transition: Float[Array, "K K"]
    measures: Affine | None = None

    def follow(self, path: Path, regime: Int[Array, ""], y: Observation) -> tuple[Gaussian, Array]:
        """The path extended by one regime, and the log-density of y on it."""
        move, measure = entry((self.moves, present(self.measures)), path.regime, regime)
        return observe(path.state, move, measure, y)

    def fork(self, path: Path, y: Observation) -> tuple[Gaussian, Array]:
        """The path extended by each regime."""
        laws = entry((self.moves, present(self.measures)), path.regime)
        return each(lambda move, measure: observe(path.state, move, measure, y))(*laws)

    def over_pairs(self, fn: Callable[..., Out], parts: Gaussian) -> Out:
        """`fn(parts[i], move, measure)` for each pair (i, j) of regimes."""
        laws, axis = (self.moves, self.measures), 0
        if len(self.moves.cov) == 1:
            laws, axis = jax.tree.map(lambda x: x[0], laws), None
        return each(each(fn, (None, 0, 0)), (0, axis, axis))(parts, *laws)


def observe(
    state: Gaussian, move: Affine, measure: Affine, y: Observation
) -> tuple[Gaussian, Array]:
    posterior, innovation = update(predict(state, move), measure, y.value, y.observed, move)
    return posterior, log_density(innovation)


def weigh(log_prior: Array, evidence: Array) -> tuple[Array, Array]:
    """Bayes' rule: the posterior log-weights and the log-likelihood."""
    return log_normalise(
        jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + evidence), log_prior
    )


def merge(branches: Gaussian, log_weights: Float[Array, "N K"]) -> Mixture:
    """Replace the branches that end in the same regime by one Gaussian with their moments."""
    weights, totals = normalise(log_weights, axis=0)
    return Mixture(each(collapse, 1)(weights, branches), totals)


class Seen(NamedTuple):
    """A method's view after y[t]. `estimates` may replace those that are derived from `mixture`."""

    mixture: Mixture
    loglik: Float[Array, ""]
    estimates: Estimates


class Branches(NamedTuple):
    """Of a method that merges: for each pair (r[t-1], r[t]) = (i, j), log P(j, y[t] | i, earlier y).

    `shifts` are the means of the branches less those of their merged Gaussians, if it has branches.
    """

    potentials: Float[Array, "K K"]
    shifts: Float[Array, "K K n"] | None = None


class Filtered(NamedTuple):
    """What the backward passes need of a step."""

    mixture: Mixture
    branches: Branches | None


class Belief(NamedTuple, Generic[Own]):
    """`own` is the method's; `mixture` and `path` serve the predictions and `path_mean`."""

    own: Own
    mixture: Mixture
    path: Path
    arrival: Arrival

    def essential(self) -> Own:
        return self.own


class SwitchingMethod(Sampler[JumpModel, Belief[Own]], Decoder[JumpModel, Belief[Own]]):
    models: ClassVar[tuple[type, ...]] = (JumpModel,)

    @abc.abstractmethod
    def _begin(self, mixture: Mixture, key: PRNGKeyArray | None) -> Own:
        """The method's own belief, from a mixture that stands for the time before the start."""

    @abc.abstractmethod
    def _advance(self, own: Own, arrival: Arrival, y: Observation) -> tuple[Own, Seen]: ...

    def _log_transition(self, own: Own, arrival: Arrival) -> Float[Array, "K K"]:
        return arrival.log_transition

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        return (
            isinstance(model, JumpModel)
            and super()._accepts(model, verb)
            and isinstance(model._table[0][0], LinearModel)
        )

    def init(self, model: JumpModel, key: PRNGKeyArray | None) -> Belief[Own]:
        priors, count, lines = model._priors(), model.regime_count, len(model._table)
        moves = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (lines, *x.shape)), Affine(0 * priors.cov, *priors)
        )
        arrival = Arrival(moves, jnp.tile(safe_log(model.chain._first()), (count, 1)))
        nothing = jax.tree.map(jnp.zeros_like, priors)
        mixture = Mixture(nothing, safe_log(jnp.eye(count, dtype=priors.mean.dtype)[0]))
        return Belief(self._begin(mixture, key), mixture, first_path(mixture), arrival)

    def step(
        self, model: JumpModel, belief: Belief[Own], y: Observation
    ) -> tuple[Belief[Own], Estimates]:
        moves, measures, _ = model._systems(y.input)
        arrival = belief.arrival._replace(
            measures=jax.tree.map(lambda x: _at_start(x, y), measures)
        )
        arrival = arrival._replace(log_transition=self._log_transition(belief.own, arrival))
        own, (mixture, loglik, given) = self._advance(belief.own, arrival, y)
        predicted, expected = _predict(belief.mixture, arrival)
        regime = model._table[0][0]
        estimates, blind = describe(regime, mixture) | given, describe(regime, predicted)
        if y.padding is not False:
            # Past the data nothing needs to be pruned or drawn: the moments propagate exactly.
            seen = Estimates.of({name: estimates[name] for name in blind})
            mixture, seen = choose(y.padding, (predicted, blind), (mixture, seen))
            estimates |= seen
        best = jnp.argmax(present(estimates.regime_probs)).astype(jnp.int32)
        path = Path(arrival.follow(belief.path, best, y)[0], best)
        estimates |= Estimates(
            path_mean=path.state.mean[regime._state],
            predicted_mean=blind.mean,
            predicted_cov=blind.cov,
            predicted_probs=blind.regime_probs,
            observation_mean=expected.mean,
            observation_cov=expected.cov,
            step_loglik=loglik,
        )
        following = Belief(own, mixture, path, Arrival(moves, safe_log(model.chain.transition)))
        return following, estimates.with_detail(Filtered(mixture, given.detail))


def describe(regime: GaussianModel, mixture: Mixture) -> Estimates[None]:
    """The laws of the hidden vector and of the regime."""
    return regime._moments(mixture.overall()) | Estimates(regime_probs=jnp.exp(mixture.log_weights))


def first_path(mixture: Mixture) -> Path:
    return Path(jax.tree.map(lambda x: x[0], mixture.parts), jnp.int32(0))


def only(path: Path, count: int) -> Mixture:
    parts = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), path.state)
    return Mixture(
        parts, jnp.where(jnp.arange(count) == path.regime, 0, -jnp.inf).astype(parts.mean.dtype)
    )


def sample_along(model: JumpModel, series: Series, regimes: Int[Array, " T"], ok: Array) -> Draw:
    """States drawn given the regimes and the series."""
    draw = Kalman()._sample(Along.of(model, regimes), changed(series, key=series.spare_key(2)))
    return Draw(changed(draw.paths, regimes=regimes), ok & draw.ok, draw.hidden)


def _at_start(table: Array, y: Observation) -> Array:
    """The first step has no earlier regime: every row of a table of pairs becomes its diagonal."""
    if len(table) == 1:
        return table
    return jnp.where(y.index == 0, jnp.stack([table[j, j] for j in range(len(table))]), table)


def _predict(mixture: Mixture, arrival: Arrival) -> tuple[Mixture, Gaussian]:
    """The moments of the hidden vector by regime, and those of y, before y is seen."""

    def both(state: Gaussian, move: Affine, measure: Affine) -> tuple[Gaussian, Gaussian]:
        return (moved := predict(state, move)), predict(moved, measure)

    log_weights = mixture.log_weights[:, None] + arrival.log_transition
    states, observations = arrival.over_pairs(both, mixture.parts)
    return merge(states, log_weights), merge(observations, log_weights).overall()
