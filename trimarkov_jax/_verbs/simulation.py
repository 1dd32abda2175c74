"""Drawing trajectories from a model."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from .._contracts.model import Extent, Model
from .._contracts.results import Trajectories
from .._contracts.series import Series
from .._field.image import Image
from .._field.model import Field
from .._linear.described import Described
from .._pytrees import checks
from .._pytrees.parameters import first_steps
from .._runtime.batching import batch_shape, map_batch, series_keys
from .._runtime.compiled import Compiled
from .._runtime.devices import AnyMesh, Devices, as_mesh
from .._tables.arrays import Observations, read_inputs
from .._tables.bare import check_rows
from .described import check_complete
from .dispatch import check_model
from .entry import inputs_by_name
from .job import in_one_type


def simulate(
    model: Model,
    key: PRNGKeyArray,
    steps: int | tuple[int, int],
    batch: int | Sequence[int] | None = None,
    *,
    inputs: Observations | None = None,
    mesh: Devices = None,
) -> Trajectories:
    """Independent trajectories of a model.

    Args:
        model: any model. A diffuse state starts at its `initial_mean`.
        key: a random key. Each trajectory's own key comes from its index in the batch.
        steps: the length T; for a field, the shape (rows, columns).
        batch: the batch shape; it broadcasts against those of the model and of `inputs`.
        inputs: u, of shape `(*batch, T, nu)`, for a model that takes inputs.
        mesh: as for `filter`.
    """
    series = blank_series(model, steps, checks.as_shape("batch", batch), inputs)
    model = model._sized(Extent(series.steps))
    return draw_batch(model, series, checks.as_key(key, "simulate"), as_mesh(mesh))


def blank_series(model: Model, steps: object, batch: tuple[int, ...], inputs: object) -> Series:
    """The checked size and inputs of a simulation."""
    if isinstance(check_model(model), Field):
        if len(shape := checks.as_shape("steps", steps)) != 2:
            raise ValueError(f"steps must be (rows, columns) for a field, not {steps!r}")
        read_inputs(inputs, 0, None)  # refuses any
        return Image(cast(Array, np.zeros((*batch, *shape, 0), bool)))
    check_complete(model)
    steps = checks.as_steps("steps", steps)
    check_rows("inputs", inputs, "the steps", "given")
    inputs = inputs_by_name(model, inputs)
    return Series.blank(batch, steps, read_inputs(inputs, model._input_dim, steps))


def _draw(model: Model, series: Series) -> Trajectories:
    """One trajectory, of the size of the series and from its key."""
    assert series.key is not None
    size = series.y.shape[:2] if isinstance(series, Image) else series.steps
    if isinstance(model, Described):
        return model._expanded(series.inputs, False)._simulate(
            series.key, series.steps, series.inputs
        )
    return model._simulate(series.key, size, series.inputs)


@Compiled
def draw_batch(
    model: Model, series: Series, key: PRNGKeyArray, mesh: AnyMesh | None, first: ArrayLike = 0
) -> Trajectories:
    """The trajectories numbered from `first`."""
    model._check_shapes()
    _, model, series = in_one_type(None, first_steps(model, series.steps), series)
    batch = batch_shape(model=model, batch=series)
    series = dataclasses.replace(series, key=series_keys(key, batch, first))
    return map_batch(_draw, model, series, mesh=mesh)
