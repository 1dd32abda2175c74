"""The regimes of a model at one step, and mixtures over them that respect angles and sizes."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._contracts.estimates import Estimates
from .._contracts.model import Model
from .._contracts.series import Observation
from .._linear.system import LinearModel
from .._nonlinear.conditional import Conditional
from .._nonlinear.embedded import embedded
from .._numerics.algebra import safe_log
from .._numerics.angles import wrap
from .._numerics.control import each
from .._numerics.gaussian import Gaussian, collapse
from .._numerics.weights import normalise, row
from .arrival import Mixture
from .recurrence import tilted
from .system import JumpModel, stack

Out = TypeVar("Out")


class Regimes:
    """A switching model, or any other as its only regime, at one step."""

    def __init__(self, model: Model) -> None:
        self.switching = model if isinstance(model, JumpModel) else None
        table = ((model,),) if self.switching is None else self.switching._table
        self.table: list[list[Conditional]] = [
            [embedded(x, x) if isinstance(x, LinearModel) else cast(Conditional, x) for x in line]
            for line in table
        ]
        self.first, self.count = self.table[0][0], len(self.table[0])
        self.angles = self.first._angles

    def over(self, fn: Callable[[Conditional, Gaussian], Out], parts: Gaussian) -> Out:
        """`fn(regime, part)` for a table (I, K) of parts."""

        def column(j: int) -> Out:
            own = jax.tree.map(lambda x: x[:, j], parts)
            if len(own.mean) > len(self.table):
                return each(lambda part: fn(self.table[0][j], part))(own)
            rows = (jax.tree.map(lambda x, i=i: x[i], own) for i in range(len(self.table)))
            return stack([fn(line[j], x) for line, x in zip(self.table, rows, strict=True)])

        return jax.tree.map(lambda *x: jnp.stack(x, axis=1), *map(column, range(self.count)))

    def leaving(self, parts: Gaussian, y: Observation) -> tuple[Gaussian, Array]:
        """The law of the state given each pair of this regime and the next, and the log-transition."""
        pairs = jax.tree.map(lambda x: jnp.repeat(x[:, None], self.count, axis=1), parts)
        if (model := self.switching) is None:
            return pairs, jnp.zeros((1, 1), parts.mean.dtype)
        if model.recurrence is None:
            return pairs, safe_log(model._transition(y))
        transition, tilt = tilted(model._transition_given, parts)
        return jax.tree.map(jnp.add, pairs, tilt), safe_log(transition)

    def merged(self, parts: Gaussian, log_weights: Float[Array, "I K"], of: int = 0) -> Mixture:
        """Over the first axis. The parts are laws `of` the state, 0, or of y, 1."""
        if len(log_weights) == 1:
            return Mixture(jax.tree.map(lambda x: x[0], parts), log_weights[0])
        weights, totals = normalise(log_weights, axis=0)
        return Mixture(
            each(lambda w, x: collapsed(w, x, self.angles[of]), 1)(weights, parts), totals
        )

    def masks(self, dtype: jnp.dtype) -> Float[Array, "K n"] | None:
        """The entries that each regime has, if some lack any."""
        masks = self.switching and self.switching._state_masks
        return None if masks is None else jnp.asarray(masks, dtype)

    def overall(self, mixture: Mixture) -> Gaussian:
        """The law of the hidden vector, in which an entry that a regime lacks is zero."""
        parts = plain(mixture.parts)
        if (masks := self.masks(parts.mean.dtype)) is not None:
            parts = Gaussian(masks * parts.mean, masks[:, :, None] * parts.cov * masks[:, None])
        return collapsed(jnp.exp(mixture.log_weights), parts, self.angles[0])

    def describe(self, mixture: Mixture) -> Estimates[None]:
        probs = None if self.switching is None else jnp.exp(mixture.log_weights)
        return self.first._moments(self.overall(mixture)) | Estimates(regime_probs=probs)


def plain(law: Gaussian) -> Gaussian:
    """With its covariance, if it has a square root."""
    return Gaussian(law.mean, law.cov)


def collapsed(weights: Float[Array, " K"], parts: Gaussian, angles: tuple[int, ...]) -> Gaussian:
    """Angles are averaged near those of the heaviest part."""
    if angles:
        parts = parts._replace(mean=wrap(parts.mean, angles, row(parts.mean, jnp.argmax(weights))))
    law = collapse(weights, parts)
    return law._replace(mean=wrap(law.mean, angles))
