"""The Rao-Blackwellised particle filter: regimes are drawn, states are integrated out."""

import math
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import Estimates, Pass
from .._contracts.method import Smoother
from .._contracts.series import Observation, Series
from .._numerics.algebra import safe_log
from .._numerics.weights import normalise, pick, zero_with_slope
from .._particle.method import over_paths
from .._particle.resampling import Scheme, ancestors, as_scheme, effective_size, is_due
from .._pytrees import checks
from .arrival import Arrival, Path
from .backward_paths import smooth_by_paths
from .hypotheses import Exploring, Hypotheses, extend
from .method import Seen, weigh
from .system import JumpModel


class RaoBlackwell(Exploring, Smoother):
    """Particles that are paths of regimes, each with its Kalman filter. `exp(loglik)` is unbiased.

    Args:
        particles: their number.
        proposal: "optimal" draws the next regime given y[t], for K Kalman steps a particle;
            "prior" draws it from the chain, for one.
        threshold: resample when the effective sample size, `ess`, is under this share of the
            particles; 0 is never and 1 always.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        paths: the number of paths of regimes that `smooth` draws backward, and runs Kalman's smoother
            along; by default 100.
    """

    random: ClassVar[bool] = True
    particles: int = eqx.field(static=True)
    proposal: str = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    resampling: Scheme = eqx.field(static=True)
    paths: int | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        particles: int,
        *,
        proposal: Literal["optimal", "prior"] = "optimal",
        threshold: float = 0.5,
        resampling: Scheme = "systematic",
        paths: int | None = None,
    ) -> None:
        self.paths = None if paths is None else checks.as_count("paths", paths)
        self.particles = checks.as_count("particles", particles)
        self.proposal = checks.as_choice("proposal", proposal, "optimal", "prior")
        self.threshold = checks.as_fraction("threshold", threshold)
        self.resampling = as_scheme(resampling)

    def _first_weights(self, dtype: DTypeLike) -> Float[Array, " N"]:
        return jnp.full(self.particles, 1 / self.particles, dtype)

    def _explore(
        self, own: Hypotheses, arrival: Arrival, y: Observation
    ) -> tuple[Hypotheses, Seen]:
        assert y.key is not None
        for_regimes, for_ancestors = jax.random.split(y.key)
        uniform = jax.random.uniform(for_regimes, (self.particles,), y.value.dtype)
        count = len(arrival.log_transition)
        if self.proposal == "optimal":
            children, loglik = extend(own, arrival, y)
            odds, log_weights = normalise(children.log_weights.reshape(-1, count), axis=1)
            index, log_weights, ess = self._resample(for_ancestors, log_weights)
            index = index * count + jax.vmap(pick)(odds[index], uniform)
            log_weights += zero_with_slope(safe_log(odds.reshape(-1)[index]))
        else:
            children, loglik = _from_prior(own, arrival, y, uniform)
            index, log_weights, ess = self._resample(for_ancestors, children.log_weights)
        kept = children.take(index)._replace(log_weights=log_weights)
        return kept, Seen(children.by_regime(count), loglik, Estimates(ess=ess))

    def _smooth(self, model: JumpModel, series: Series) -> Pass[None]:
        return smooth_by_paths(self, model, series, self.paths or 100)

    def _resample(self, key: PRNGKeyArray, log_weights: Array) -> tuple[Array, Array, Array]:
        weights = jnp.exp(log_weights)
        due = is_due(weights, self.threshold)
        same = jnp.arange(self.particles, dtype=jnp.int32)
        index = jnp.where(due, ancestors(key, weights, self.resampling), same)
        even = zero_with_slope(log_weights[index]) - math.log(self.particles)
        return index, jnp.where(due, even, log_weights), effective_size(weights)


def _from_prior(
    own: Hypotheses, arrival: Arrival, y: Observation, uniform: Array
) -> tuple[Hypotheses, Array]:
    regimes = jax.vmap(pick)(jnp.exp(arrival.log_transition)[own.paths.regime], uniform)
    states, evidence = over_paths(
        lambda one, arrival, y: arrival.follow(*one, y), (own.paths, regimes), arrival, y
    )
    log_odds = arrival.log_transition[own.paths.regime, regimes]
    log_weights, loglik = weigh(own.log_weights, evidence + zero_with_slope(log_odds))
    scores = own.scores + log_odds + evidence
    parents = jnp.arange(len(regimes), dtype=jnp.int32)
    return Hypotheses(Path(states, regimes), log_weights, scores, parents), loglik
