"""What is known of a classical model's matrices before a call is compiled.

A model does not hold this itself: its zeros have gradients, and `jax.tree.map` may change them. Each
call finds it anew, from the values that are concrete, and hands `Kalman` a `Structured` copy.
"""

from collections.abc import Mapping
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.model import Model
from .._numerics.gaussian import Sensors
from .._numerics.sparse import Pattern, as_matrix, pattern_of, saves_work
from .._pytrees import checks
from .._pytrees.memo import remembered
from .._pytrees.parameters import array_of, unchecked
from .classical import LinearGaussian
from .system import LinearModel, System

MATRICES = ("transition", "transition_cov", "observation", "observation_cov")

_MIN_SPARSE_STATES = 6
"""Smaller models gain little, and would compile again for each pattern."""

MIN_SENSORS_IN_TURN = 8


class Structure(NamedTuple):
    """A pattern is None where it would save no work. The flags say that a covariance is diagonal."""

    transition: Pattern | None = None
    observation: Pattern | None = None
    independent_shocks: bool = False
    independent_sensors: bool = False
    """Of each other and of the shocks."""

    @staticmethod
    def of(matrices: Mapping[str, np.ndarray], correlated: bool) -> "Structure":
        """From the `MATRICES`, with NaN for each entry that may change; `correlated` for a `cross_cov`."""
        if correlated:
            return Structure()
        transition, shocks, observation, sensors = (matrices[name] for name in MATRICES)
        found = Structure(independent_sensors=sensors.shape[-1] == 1 or checks.is_diagonal(sensors))
        if transition.shape[-1] < _MIN_SPARSE_STATES or not saves_work(
            moves := pattern_of(transition)
        ):
            return found
        reads = pattern_of(observation) if observation.shape[-2] < MIN_SENSORS_IN_TURN else None
        return found._replace(
            transition=moves,
            observation=reads if reads and saves_work(reads) else None,
            independent_shocks=checks.is_diagonal(shocks),
        )

    def has_many_sensors(self, model: LinearModel) -> bool:
        """Whether they are best taken one at a time, at a cost linear in their number."""
        return self.independent_sensors and (model.observation_dim or 0) >= MIN_SENSORS_IN_TURN

    def saves_work(self, model: LinearModel) -> bool:
        """Whether it shortens the steps of `Kalman`."""
        return bool(self.transition) or self.has_many_sensors(model)

    def applied(self, model: Model) -> "Structured":
        return unchecked(Structured, **vars(model) | {"structure": self})


def known_matrices(model: LinearGaussian) -> dict[str, np.ndarray]:
    """NaN stands for a traced value."""
    arrays = {name: array_of(model, name) for name in MATRICES}
    return {
        name: np.asarray(x) if checks.is_concrete(x) else np.full(x.shape[-2:], np.nan)
        for name, x in arrays.items()
    }


@remembered
def structure_of(model: LinearGaussian) -> Structure:
    return Structure.of(known_matrices(model), model.cross_cov is not None)


class Structured(LinearGaussian):
    structure: Structure = eqx.field(static=True, default=Structure())

    def _system(self, u: Float[Array, " nu"] | None) -> System:
        move, measure, cross = super()._system(u)
        # To the steps of `Kalman`, a `Sparse` is an array that they only multiply by.
        move = move._replace(matrix=cast(Array, as_matrix(move.matrix, self.structure.transition)))
        in_turn = self.structure.has_many_sensors(self)
        return System(move, Sensors(*measure) if in_turn else measure, cross)
