"""Deterministic explorations of the tree of regimes: Methods 1 to 3 of Abbassi (2012), §4.5.

`regime_probs` are those of all branches of a step, before pruning. `mean` and `cov` are those of the
branches that are kept, and `dropped` is the probability of the others.
"""

import abc
from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from .._contracts.estimates import Estimates
from .._contracts.series import Observation
from .._numerics.algebra import safe_log
from .._numerics.weights import log_normalise
from .._pytrees import checks
from .._pytrees.parameters import TimeVarying, parameter, values_of
from .._pytrees.transfer import on_device
from .arrival import Arrival
from .hypotheses import Exploring, Hypotheses, extend
from .method import Seen


class Pruning(Exploring):
    width: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _merit(
        self, parents: Hypotheses, children: Hypotheses, probs: Array
    ) -> Float[Array, " NK"]:
        """The log-weight of each child if it is kept; -inf to refuse it."""

    def _first_weights(self, dtype: DTypeLike) -> Float[Array, " N"]:
        return (jnp.arange(self.width) == 0).astype(dtype)

    def _explore(
        self, own: Hypotheses, arrival: Arrival, y: Observation
    ) -> tuple[Hypotheses, Seen]:
        children, loglik = extend(own, arrival, y)
        weights = jnp.exp(children.log_weights)
        probs = weights.reshape(self.width, -1).sum(axis=0)
        merit = self._merit(own, children, probs)
        index = jnp.argmax(merit)[None] if self.width == 1 else lax.top_k(merit, self.width)[1]
        kept = children.take(index)
        dropped = jnp.maximum(1 - jnp.where(merit[index] > -jnp.inf, weights[index], 0).sum(), 0)
        kept = kept._replace(log_weights=log_normalise(merit[index], own.log_weights)[0])
        estimates = Estimates(regime_probs=probs, dropped=dropped)
        return kept, Seen(kept.by_regime(len(probs)), loglik, estimates)


class GreedyPath(Pruning):
    """Method 1: keep one path, and extend it by the most probable regime."""

    width: int = eqx.field(static=True, default=1, init=False)

    def _merit(self, parents: Hypotheses, children: Hypotheses, probs: Array) -> Array:
        return children.log_weights


class RegimeThreshold(Pruning):
    """Method 2: extend every path by each regime whose probability is at least `threshold`.

    The most probable regime always passes. The weight of a path is the product of the probabilities
    of its regimes, and the `width` heaviest paths are kept.
    """

    threshold: Float[Array, "*batch"] = parameter(kind="fixed")
    width: int = eqx.field(static=True)

    def __init__(self, threshold: float | Array | TimeVarying, width: int) -> None:
        self.threshold = _as_threshold(threshold)
        self.width = checks.as_count("width", width)

    def _merit(self, parents: Hypotheses, children: Hypotheses, probs: Array) -> Array:
        passed = jnp.where(
            probs >= jnp.minimum(self.threshold, probs.max()), safe_log(probs), -jnp.inf
        )
        merit = (parents.log_weights[:, None] + passed).reshape(-1)
        return jnp.where(children.log_weights > -jnp.inf, merit, -jnp.inf)


class Beam(Pruning):
    """Method 3: keep the `width` most probable paths, among those of probability at least `threshold`.

    The best path always passes, and `threshold` may be `TimeVarying`. With a width of K to the
    power T and no threshold, the filter is exact.
    """

    width: int = eqx.field(static=True)
    threshold: Float[Array, "*batch"] = parameter(kind="fixed")

    def __init__(self, width: int, threshold: float | Array | TimeVarying = 0) -> None:
        self.threshold = _as_threshold(threshold)
        self.width = checks.as_count("width", width)

    def _merit(self, parents: Hypotheses, children: Hypotheses, probs: Array) -> Array:
        least = jnp.minimum(safe_log(self.threshold), children.log_weights.max())
        return jnp.where(children.log_weights >= least, children.log_weights, -jnp.inf)


def _as_threshold(threshold: float | Array | TimeVarying) -> Array:
    values = on_device(checks.as_numbers("threshold", values_of(threshold)), checks.float_type())
    if checks.is_concrete(inside := ((values >= 0) & (values <= 1)).all()) and not inside:
        raise ValueError("threshold must be a probability, from 0 to 1")
    return cast(Array, TimeVarying(values)) if isinstance(threshold, TimeVarying) else values
