"""Methods that hold a fixed number of whole paths of regimes, each with its exact Gaussian."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int, PRNGKeyArray

from .._contracts.estimates import Decoded, Draw, Estimates
from .._contracts.method import forward
from .._contracts.series import Observation, Series
from .._numerics.algebra import inverse_where, safe_log
from .._numerics.control import choose, each
from .._numerics.gaussian import collapse
from .._numerics.trellis import trace_back
from .._numerics.weights import one_hot, pick
from .._particle.method import over_paths
from .arrival import Arrival, Mixture, Path
from .method import Seen, SwitchingMethod, first_path, sample_along, weigh
from .system import JumpModel


class Hypotheses(NamedTuple):
    """Paths along the first axis. `scores` is log p(path, y), up to a constant."""

    paths: Path
    log_weights: Float[Array, " N"]
    scores: Float[Array, " N"]
    parents: Int[Array, " N"]

    def take(self, index: Int[Array, " M"]) -> "Hypotheses":
        return jax.tree.map(lambda x: x.at[index].get(mode="promise_in_bounds"), self)

    def by_regime(self, count: int) -> Mixture:
        shares = one_hot(self.paths.regime, count, self.scores.dtype).T * jnp.exp(self.log_weights)
        totals = shares.sum(axis=1, keepdims=True)
        parts = each(collapse, (0, None))(
            shares * inverse_where(totals > 1e-30, totals), self.paths.state
        )
        return Mixture(parts, safe_log(totals[:, 0]))


def extend(own: Hypotheses, arrival: Arrival, y: Observation) -> tuple[Hypotheses, Array]:
    """Every path extended by every regime, path by path; and the log-likelihood of y."""
    states, evidence = over_paths(
        lambda path, arrival, y: arrival.fork(path, y), own.paths, arrival, y
    )
    size, count = evidence.shape
    log_transition = arrival.log_transition[own.paths.regime]
    log_weights, loglik = weigh(own.log_weights[:, None] + log_transition, evidence)
    parents, regimes = jnp.indices((size, count), jnp.int32)
    children = Hypotheses(
        Path(states, regimes), log_weights, own.scores[:, None] + log_transition + evidence, parents
    )
    return jax.tree.map(lambda x: x.reshape(size * count, *x.shape[2:]), children), loglik


class Exploring(SwitchingMethod[Hypotheses]):
    @abc.abstractmethod
    def _first_weights(self, dtype: DTypeLike) -> Float[Array, " N"]: ...

    @abc.abstractmethod
    def _explore(
        self, own: Hypotheses, arrival: Arrival, y: Observation
    ) -> tuple[Hypotheses, Seen]: ...

    def _begin(self, mixture: Mixture, key: PRNGKeyArray | None) -> Hypotheses:
        weights = self._first_weights(mixture.log_weights.dtype)
        paths = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (len(weights), *x.shape)), first_path(mixture)
        )
        return Hypotheses(paths, safe_log(weights), jnp.zeros_like(weights), paths.regime)

    def _advance(
        self, own: Hypotheses, arrival: Arrival, y: Observation
    ) -> tuple[Hypotheses, Seen]:
        kept, seen = self._explore(own, arrival, y)
        kept = kept._replace(
            scores=kept.scores - jnp.where(jnp.isfinite(seen.loglik), seen.loglik, 0)
        )
        if y.padding is not False:
            still = own._replace(parents=jnp.arange(len(own.parents), dtype=jnp.int32))
            kept = choose(y.padding, still, kept)
        history = {
            "particles": kept.paths.state.mean,
            "particle_regimes": kept.paths.regime,
            "log_weights": kept.log_weights,
            "ancestors": kept.parents,
        }
        return kept, seen._replace(estimates=seen.estimates | Estimates.of(history))

    def _path(
        self, model: JumpModel, series: Series, select: Callable[[Hypotheses], Array]
    ) -> Decoded:
        (steps, outcome), _, last = forward(self, model, series)
        index = trace_back(steps.extras["ancestors"], select(last.own))
        return Decoded(
            steps.extras["particle_regimes"][jnp.arange(series.steps), index], outcome.ok
        )

    def _decode(self, model: JumpModel, series: Series) -> Decoded:
        states, ok = self._path(
            model,
            series,
            lambda h: jnp.argmax(jnp.where(h.log_weights > -jnp.inf, h.scores, -jnp.inf)),
        )
        return Decoded(model._axes.regime(states), ok)

    def _sample(self, model: JumpModel, series: Series) -> Draw:
        key = series.spare_key(1)
        assert key is not None
        uniform = jax.random.uniform(key, (), series.y.dtype)
        drawn = self._path(model, series, lambda h: pick(jnp.exp(h.log_weights), uniform))
        return sample_along(self._linear, model, series, *drawn)
