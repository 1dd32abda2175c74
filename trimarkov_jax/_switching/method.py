"""What the switching methods share.

The exact posterior is a mixture with one Gaussian for each path of regimes, K times more at every
step. Each method extends what it holds by every next regime, then has its own way to stay small.
"""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from .._contracts.estimates import Draw, Estimates, present
from .._contracts.method import Decoder, Factorable, Method, Sampler, Verb
from .._contracts.model import Model
from .._contracts.series import Observation, Series
from .._linear.kalman import Kalman
from .._linear.method import LinearMethod
from .._linear.square_root import SquareRoot
from .._linear.system import GaussianModel
from .._numerics.algebra import safe_log
from .._numerics.control import choose, each
from .._numerics.factored import Factored
from .._numerics.gaussian import Affine, Gaussian, collapse, predict
from .._numerics.weights import log_normalise, normalise
from .._pytrees.parameters import changed
from . import flat
from .arrival import Arrival, Mixture, Path
from .system import Along, JumpModel, with_chain

Own = TypeVar("Own")
Out = TypeVar("Out")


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
    columns: Float[Array, "n k"] | None = None


class Belief(NamedTuple, Generic[Own]):
    """`own` is the method's; `mixture` and `path` serve the predictions and `path_mean`."""

    own: Own
    mixture: Mixture
    path: Path
    arrival: Arrival

    def essential(self) -> Own:
        return self.own


class SwitchingMethod(
    Sampler[JumpModel, Belief[Own]],
    Decoder[JumpModel, Belief[Own]],
    Factorable[JumpModel, Belief[Own]],
):
    models: ClassVar[tuple[type, ...]] = (JumpModel,)
    _takes_recurrence: ClassVar[bool] = False

    def _stable_form(self, model: JumpModel) -> Method | None:
        needs_covariances = model.recurrence is not None or model._diffuse_states
        return None if needs_covariances else super()._stable_form(model)

    @property
    def _linear(self) -> LinearMethod:
        """The method for the system along one path of regimes."""
        return SquareRoot() if self._factored else Kalman()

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
            and model._is_linear
            and (model.recurrence is None or (cls._takes_recurrence and verb != "sample"))
        )

    def init(self, model: JumpModel, key: PRNGKeyArray | None) -> Belief[Own]:
        arrival, count = Arrival.first(model), model._axes.size
        nothing = jax.tree.map(
            lambda x: jnp.zeros((count, *x.shape[2:]), x.dtype), Gaussian(*arrival.moves[1:])
        )
        nothing = cast(Gaussian, Factored(*nothing)) if self._factored else nothing
        mixture = Mixture(nothing, safe_log(jnp.eye(count, dtype=nothing.mean.dtype)[0]))
        return Belief(self._begin(mixture, key), mixture, first_path(mixture), arrival)

    def step(
        self, model: JumpModel, belief: Belief[Own], y: Observation
    ) -> tuple[Belief[Own], Estimates]:
        measures = model._systems(y.input).measure
        arrival = belief.arrival.of(model)._replace(
            measures=jax.tree.map(lambda x: _at_start(x, y), measures)
        )
        arrival = arrival._replace(log_transition=self._log_transition(belief.own, arrival))
        own, (mixture, loglik, given) = self._advance(belief.own, arrival, y)
        predicted, expectations = _predict(belief.mixture, arrival)
        regime, expected = model._table[0][0], expectations.overall()
        estimates, blind = describe(regime, mixture) | given, describe(regime, predicted)
        if y.padding is not False:
            # Past the data nothing needs to be pruned or drawn: the moments propagate exactly.
            seen = Estimates.of({name: getattr(estimates, name) for name in blind.named()})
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
            extras={"_expected": expectations},
        )
        columns = None
        if arrival.columns is not None:
            columns, agree = arrival.remaining(predicted.overall(), y)
            estimates |= _while_flat(estimates, arrival, columns, regime._state)
            estimates.step_loglik = jnp.where(agree, loglik, jnp.nan)
        following = Belief(own, mixture, path, Arrival.after(model, mixture, y, columns))
        return following, by_regime(model, estimates).with_detail(
            Filtered(mixture, given.detail, columns)
        )


def describe(regime: GaussianModel, mixture: Mixture) -> Estimates[None]:
    """The laws of the hidden vector and of the regime."""
    return regime._moments(mixture.overall()) | Estimates(regime_probs=jnp.exp(mixture.log_weights))


def by_regime(model: JumpModel, estimates: Estimates) -> Estimates:
    """From probabilities of the chain's states to those of its regimes and labels."""
    if (axes := model._axes).is_plain:
        return estimates
    out = estimates | axes.marginals(present(estimates.regime_probs))
    if estimates.predicted_probs is not None:
        out.predicted_probs = axes.marginals(estimates.predicted_probs).regime_probs
    if estimates.pair_probs is not None:
        out.pair_probs = axes.by_regime(estimates.pair_probs)
    return out


def _while_flat(
    estimates: Estimates, arrival: Arrival, columns: Array, state: slice
) -> Estimates[None]:
    """The covariances, with inf where a diffuse start leaves them unbounded."""
    before = flat.through(arrival.moves.matrix[0, 0], present(arrival.columns))
    seen = flat.through(present(arrival.measures).matrix[0, 0], before)
    own = {"cov": columns[state], "predicted_cov": before[state], "observation_cov": seen}
    return Estimates.of(
        {name: flat.unbounded(getattr(estimates, name), x) for name, x in own.items()}
    )


def first_path(mixture: Mixture) -> Path:
    return Path(jax.tree.map(lambda x: x[0], mixture.parts), jnp.int32(0))


def only(path: Path, count: int) -> Mixture:
    parts = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), path.state)
    return Mixture(
        parts, jnp.where(jnp.arange(count) == path.regime, 0, -jnp.inf).astype(parts.mean.dtype)
    )


def sample_along(
    linear: LinearMethod, model: JumpModel, series: Series, states: Int[Array, " T"], ok: Array
) -> Draw:
    """The hidden vectors, drawn given the chain's states and the series."""
    along = Along.of(model, model._axes.regime(states), series.y)
    draw = linear._sample(along, changed(series, key=series.spare_key(2)))
    return Draw(with_chain(draw.paths, model._axes.paths(states)), ok & draw.ok, draw.hidden)


def _at_start(table: Array, y: Observation) -> Array:
    """The first step has no earlier regime: every row of a table of pairs becomes its diagonal."""
    if len(table) == 1:
        return table
    return jnp.where(y.index == 0, jnp.stack([table[j, j] for j in range(len(table))]), table)


def _predict(mixture: Mixture, arrival: Arrival) -> tuple[Mixture, Mixture]:
    """The moments of the hidden vector and of y in each regime, before y is seen."""

    def both(state: Gaussian, move: Affine, measure: Affine) -> tuple[Gaussian, Gaussian]:
        return (moved := predict(state, move)), predict(moved, measure)

    log_weights = mixture.log_weights[:, None] + arrival.log_transition
    states, observations = arrival.over_pairs(both, mixture.parts)
    return merge(states, log_weights), merge(observations, log_weights)
