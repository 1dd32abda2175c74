"""Several forecasting models of y, or of its logarithm, combined into one law."""

import functools
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from .._contracts.estimates import present
from .._contracts.predictive import Predictive
from .._contracts.series import Observation
from .._numerics.quantiles import crps_by_quantiles
from .._pytrees.parameters import changed, parameter
from .model import Anchored, Forecaster, Prediction

_MOST_LOG_VARIANCE = 2.0
"""A wider lognormal law would have its mean above nearly all of its values."""


class LogNormalWhere(Predictive):
    """The law with the given moments: lognormal where `base` is 1, and else Gaussian."""

    def quantile(self, p: float, mean: np.ndarray, sd: np.ndarray, usual: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            variance = np.log1p((sd / mean) ** 2)
            own = mean * np.exp(statistics.NormalDist().inv_cdf(p) * variance**0.5 - variance / 2)
        return np.where(np.asarray(self.base)[..., 0] == 1, own, usual)

    def crps(
        self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray, usual: np.ndarray
    ) -> np.ndarray:
        own = crps_by_quantiles(lambda p: self.quantile(p, mean, sd, mean), y)
        return np.where(np.asarray(self.base)[..., 0] == 1, own, usual)


class State(NamedTuple):
    members: tuple[PyTree, ...]
    seen: Array
    """The number of observations."""
    ahead: Array
    """The steps since the last."""


class Combination(Anchored[State]):
    """What `presets.auto` fits. Its docstring says how the predictions of the `members` combine.

    Attributes:
        log: 1 if the members are models of log y.
    """

    members: tuple[Forecaster, ...] = ()
    log: Float[Array, "*batch"] = parameter(kind="fixed", default=0.0)

    def __post_init__(self) -> None:
        if not self.members or not all(isinstance(x, Forecaster) for x in self.members):
            raise TypeError(
                "members must be models that the presets ets, theta and auto_arima give"
            )
        self.members = tuple(self.members)
        super().__post_init__()

    @property
    def period(self) -> int:
        return self.members[0].period

    def _start(self) -> State:
        zero = jnp.zeros_like(self.log)
        return State(tuple(member._start() for member in self.members), zero, zero + 1)

    def _combine(self, state: State, y: Observation) -> tuple[State, Array, Array]:
        """The next state, and the centre and the variance on the members' scale."""
        pairs = zip(self.members, state.members, strict=True)
        states, each = zip(*(member._observe(own, y) for member, own in pairs), strict=True)
        means, variances, _ = jax.tree.map(lambda *x: jnp.stack(x), *each)
        is_known = variances != jnp.inf  # a member sits out until its start is resolved
        variances = jnp.where(is_known, variances, 1)
        weights = is_known / jnp.sqrt(variances)
        centre = (weights * means).sum() / weights.sum()
        variance = (variances + (means - centre) ** 2).mean(where=is_known)
        # The members take their estimates as true. This is what an estimated drift adds to a random walk.
        variance *= 1 + state.ahead / jnp.maximum(state.seen, 1)
        variance = jnp.where(self.log == 1, jnp.minimum(variance, _MOST_LOG_VARIANCE), variance)
        seen = y.observed[0]
        following = State(states, state.seen + seen, jnp.where(seen, 1, state.ahead + 1))
        return (following, centre, variance)

    def _observe(self, state: State, y: Observation) -> tuple[State, Prediction]:
        is_log = self.log == 1
        logs = jnp.log(jnp.where(is_log & y.observed, y.value, 1))
        own = changed(y, value=jnp.where(is_log, logs, y.value))
        following, centre, variance = self._combine(state, own)
        density = Prediction.gaussian(centre - is_log * variance / 2, variance, own).log_density
        mean = jnp.where(is_log, jnp.exp(is_log * centre), centre)
        variance = jnp.where(is_log, mean**2 * jnp.expm1(is_log * variance), variance)
        return following, Prediction(mean, variance, density - logs[0])

    def _predictive(self, u: Array | None, probs: Array | None) -> Predictive:
        return LogNormalWhere((None,), self.log[None, None], self.log[None, None])

    def _draw(self, state: State, blank: Observation) -> Array:
        _, centre, variance = self._combine(state, blank)
        value = centre + jnp.sqrt(variance) * jax.random.normal(
            present(blank.key), (), centre.dtype
        )
        return jnp.where(self.log == 1, jnp.exp(value - variance / 2), value)

    def _forms(self) -> np.ndarray:
        forms = functools.reduce(lambda a, b: a + " + " + b, (x._names() for x in self.members))
        return np.where(np.asarray(self.log) == 1, "log: ", "").astype(object) + forms

    def _parameter_count(self) -> Int[np.ndarray, "*batch"]:
        return np.asarray(sum(member._parameter_count() for member in self.members))

    def _estimates(self) -> dict[str, Array]:
        own = {
            f"members[{i}].{name}": x
            for i, member in enumerate(self.members)
            for name, x in member._estimates().items()
        }
        return {"log": self.log} | own
