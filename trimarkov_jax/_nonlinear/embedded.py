"""A linear or nonlinear model as one of several whose states may be larger."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float, PRNGKeyArray

from .._contracts.series import Observation
from .._linear.recursions import decorrelated
from .._numerics.factored import Factored
from .._numerics.gaussian import Affine, Gaussian
from .._pytrees.parameters import unchecked
from .conditional import Conditional, Linearise, Stepping, moved, sample, seen


class Embedded(Conditional):
    """The hidden vector is that of `largest`, and starts with that of `own`.

    The entries that `own` lacks are drawn anew at each step, from the initial law of `largest`. They
    are there for the day that a larger model takes over, and are reported as zero until then.
    """

    own: Stepping
    largest: Stepping

    @property
    def state_dim(self) -> int:
        return self.largest._state.stop

    @property
    def aux_dim(self) -> int:
        return getattr(self.largest, "aux_dim", 0)

    @property
    def observation_dim(self) -> int | None:
        return self.own.observation_dim

    @property
    def _input_dim(self) -> int | None:
        return self.own._input_dim

    @property
    def _contains_y(self) -> bool:
        return self.own._contains_y

    @property
    def _angles(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.largest._angles

    @property
    def _moves_as_gaussian(self) -> bool:
        return not isinstance(self.own, Conditional) or self.own._moves_as_gaussian

    @property
    def _lacking(self) -> int:
        return self.state_dim - self.own._state.stop

    def _head(self, hidden: Array) -> Array:
        return hidden[: len(hidden) - self._lacking]

    def _spare(self) -> Gaussian:
        (mean, cov), rest = self.largest._prior(), slice(self.own._state.stop, None)
        return Gaussian(mean[rest], cov[rest, rest])

    def _filled(self, law: Gaussian) -> Gaussian:
        if not self._lacking:
            return law
        spare = self._spare()
        return Gaussian(jnp.concatenate([law.mean, spare.mean]), block_diag(law.cov, spare.cov))

    def _prior(self) -> Gaussian:
        return self._filled(self.own._prior())

    def _seen(self, hidden: Array, u: Array | None) -> Gaussian:
        return seen(self.own, self._head(hidden), u)

    def _moved(self, hidden: Array, y: Observation) -> Gaussian:
        return self._filled(moved(self.own, self._head(hidden), y))

    def _move_cov(self, hidden: Array, u: Array | None) -> Float[Array, "n n"]:
        own, head = self.own, self._head(hidden)
        cov = own._move_cov(head, u) if isinstance(own, Conditional) else own._system(u).move.cov
        return self._filled(Gaussian(head, cov)).cov

    def _move_near(self, linearise: Linearise, around: Gaussian, y: Observation) -> Affine:
        if isinstance(self.own, Conditional):
            mean = self._head(around.mean)
            head = (
                Factored(mean, self._head(around.root))
                if isinstance(around, Factored)
                else Gaussian(mean, around.cov[: len(mean), : len(mean)])
            )
            move = self.own._move_near(linearise, cast(Gaussian, head), y)
        else:
            move = decorrelated(self.own._system(y.input), y.value, y.observed)
        matrix = jnp.pad(move.matrix, (0, self._lacking))
        return Affine(matrix, *self._filled(Gaussian(move.offset, move.cov)))

    def _draw_move(self, key: PRNGKeyArray, hidden: Array, y: Observation) -> Array:
        if self._moves_as_gaussian:
            return super()._draw_move(key, hidden, y)
        for_own, for_spare = jax.random.split(key)
        head = cast(Conditional, self.own)._draw_move(for_own, self._head(hidden), y)
        return jnp.concatenate([head, sample(for_spare, self._spare())]) if self._lacking else head


def embedded(own: Stepping, largest: Stepping) -> Embedded:
    return unchecked(Embedded, own=own, largest=largest)
