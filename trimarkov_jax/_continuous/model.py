"""What the linear models in continuous time share."""

import abc
from typing import Self

import numpy as np
from jax import Array
from jaxtyping import Float

from .._linear.described import Described, Matrices
from .._pytrees import checks
from .._pytrees.parameters import TimeVarying, changed, values_of
from .timed import Timed


class Continuous(Timed, Described):
    @abc.abstractmethod
    def _over(self, time: Float[Array, ""], u: Float[Array, " nu"] | None) -> Matrices:
        """The matrices of a step of this length."""

    def _with_stand_ins(self) -> Self:
        whole = super()._with_stand_ins()
        return whole if self.time_step is not None else changed(whole, time_step=np.ones(()))

    def _matrices(self, u: Float[Array, " nu"] | None) -> Matrices:
        return self._over(self._interval(), u)

    def _typical_step(self) -> np.ndarray | float:
        """Of each series."""
        if self.time_step is None or not checks.is_concrete(self.time_step):
            return 1.0
        steps = np.asarray(values_of(self.time_step), float)
        steps = steps if isinstance(self.time_step, TimeVarying) else steps[..., None]
        stand_in = np.where((steps > 0).any(axis=-1, keepdims=True), np.nan, 1)
        return np.nanmedian(np.where(steps > 0, steps, stand_in), axis=-1)
