"""The effect of inputs."""

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.estimates import present
from .._contracts.inputs import as_columns, chosen_inputs, needed_inputs
from .._linear.described import Start
from .._linear.sample import Sample, mean_of
from .._numerics.patched import Patched
from .._pytrees import checks
from .._pytrees.parameters import Unchecked, parameter, values_of
from .block import Block
from .component import Component


class Regression(Component):
    """The inputs of the same step, times coefficients that are fixed or that drift.

    Fixed coefficients are parameters, with standard errors. Drifting ones are states, which start
    diffuse; with a `variance` of zero, forecasts carry their uncertainty.

    Args:
        coefficients: the fixed ones, one for each input.
        variance: that of each drifting coefficient's steps, one for each input.
        drifting: the coefficients drift, with a `variance` that is left out.
        columns: the numbers of the inputs that it takes; by default all.
    """

    coefficients: Float[Array, "*batch nu"] | Unchecked = parameter("nu", default=None)
    variance: Float[Array, "*batch nu"] | Unchecked = parameter(
        "nu", kind="variance", default=None, kw_only=True
    )
    drifting: bool = eqx.field(static=True, default=False, kw_only=True)
    columns: tuple[int, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.drifting = checks.as_flag("drifting", self.drifting) or self.variance is not None
        if self.drifting and self.coefficients is not None:
            raise ValueError(
                "coefficients are fixed ones; drifting ones take initial_mean and initial_variance"
            )
        Component.__post_init__(self)
        self.columns = as_columns(self.columns, self._count)

    def block(self, u: Float[Array, " nu"] | None) -> Block:
        own = chosen_inputs(u, self.columns, present(self._count))
        if self.variance is None:
            return Block(observation_offset=own @ present(self.coefficients))
        return Block(np.eye(len(own)), Patched.diagonal(self.variance), own, diffuse=True)

    @property
    def input_count(self) -> int | None:
        return needed_inputs(self.columns, self._count)

    @property
    def _count(self) -> int | None:
        given = self.variance if self.drifting else self.coefficients
        return None if given is None else values_of(given).shape[-1]

    @property
    def _unused(self) -> tuple[str, ...]:
        return ("coefficients",) if self.drifting else ("variance",)

    def _start(self, sample: Sample) -> tuple[dict[str, Start], Sample]:
        if sample.inputs is None:
            raise ValueError("inputs are required: the model has a Regression")
        columns = list(self.columns or range(sample.inputs.shape[-1]))
        if max(columns) >= sample.inputs.shape[-1]:
            raise ValueError(
                f"columns has {max(columns)}, but there are {sample.inputs.shape[-1]} inputs"
            )
        (slopes, size, whitening), inputs = sample.regression(columns), sample.inputs[..., columns]
        rest = sample._replace(y=sample.y - inputs @ slopes[..., None])
        unit, power = np.sqrt(rest.variance) / size, mean_of(inputs**2)
        centre = mean_of(sample.differenced(np.where(np.isnan(sample.y), np.nan, inputs)))
        variance = 0.01 * rest.variance / np.where(power > 0, power, 1)
        mixing = whitening * size[..., None, :] / size[..., None]
        start = Start(slopes, unit, centre, mixing=mixing)
        return {"coefficients": start, "variance": Start(variance)}, rest
