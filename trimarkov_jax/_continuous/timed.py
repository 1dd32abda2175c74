"""What the models in continuous time share: their times."""

import dataclasses
from typing import Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.model import Extent, Model
from .._pytrees import checks
from .._pytrees.parameters import TimeVarying, changed, parameter, parts, values_of
from .._pytrees.precision import as_stored
from .._tables.arrays import Observations, check_lengths
from .times import END, steps_between


class Timed(Model):
    """A model in continuous time, which becomes a discrete one once it has the steps between its times."""

    _: dataclasses.KW_ONLY
    time_step: Float[Array, "*batch"] | TimeVarying | None = parameter(kind="fixed", default=None)

    def at(self, times: Observations) -> Self:
        """The discrete model of observations at these times, with the same parameters.

        `times` has shape (*batch, T), or is a list with those of each series. They are numbers, or
        dates, which count in seconds. A forecast needs its own times too.
        """
        return self._with_steps(TimeVarying(steps_between(times)))._labelled(self._labels)

    def _with_steps(self, steps: TimeVarying | None) -> Self:
        if steps is not None:
            dtype = checks.type_of(changed(self, time_step=None))
            steps = TimeVarying(as_stored(steps.values, dtype))
        timed = changed(self, time_step=steps)
        timed._check_shapes()
        return timed

    def __check_init__(self) -> None:
        if self.time_step is not None and checks.is_concrete(self.time_step):
            steps = np.asarray(values_of(self.time_step))
            if (
                bad := (steps < 0)
                & ((steps != END) | (not isinstance(self.time_step, TimeVarying)))
            ).any():
                raise ValueError(f"time_step must not be negative, but holds {steps[bad][0]}")

    @property
    def _starts_at_any_time(self) -> bool:
        """Whether the initial law may be moved to an earlier time."""
        return True

    def _sized(self, extent: Extent) -> Self:
        if (
            isinstance(self.time_step, TimeVarying)
            and extent.steps
            and checks.is_concrete(self.time_step)
        ):
            counts = (np.asarray(self.time_step.values) != END).sum(axis=-1) + 1
            needed = np.array(extent.steps) if extent.needs is None else extent.needs()
            if counts.ndim == 1:
                check_lengths("times", counts, needed)
            if self.time_step.values.shape[-1] < extent.steps:
                raise ValueError(
                    f"times has {counts.max()} entries, but {extent.steps} are needed: one for each "
                    "observation and for each forecast step"
                )
        return self

    def _interval(self) -> Float[Array, ""]:
        """The time to the next observation, for a model that holds one step of one series."""
        if self.time_step is None:
            raise ValueError(
                "model is in continuous time, and has no times: pass model.at(times), or a table from tm.read"
            )
        time = cast(Array, self.time_step)
        return jnp.where(time == END, 0, jnp.where(time < 0, jnp.nan, time))


def timed_parts(model: Model) -> list[Timed]:
    return [part for _, part in parts(model) if isinstance(part, Timed)]
