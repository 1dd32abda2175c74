"""Drawing trajectories from a model."""

import dataclasses
from collections.abc import Sequence

from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from .._contracts.model import Extent, Model
from .._contracts.results import Trajectories
from .._contracts.series import Series
from .._pytrees import checks
from .._pytrees.parameters import changed, first_steps
from .._runtime.batching import batch_shape, map_batch, series_keys
from .._runtime.compiled import Compiled
from .._runtime.devices import AnyMesh, Devices, as_mesh
from .._tables.arrays import Observations, read_inputs
from .._tables.bare import check_rows
from .described import check_complete, expanded
from .dispatch import check_model
from .entry import inputs_by_name
from .job import in_one_type
from .padding import is_movable
from .pieces import Pieces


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
    key, devices = checks.as_key(key, "simulate"), as_mesh(mesh)

    def draw(first: ArrayLike, model: Model, series: Series) -> Trajectories:
        return draw_batch(model, series, key, devices, first)

    pieces = Pieces.of(model, series) if devices is None else None
    if pieces is None or not is_movable((model, series, key)):
        return draw(0, model, series)
    return pieces.run(draw, model=model, series=series)


def blank_series(model: Model, steps: object, batch: tuple[int, ...], inputs: object) -> Series:
    """The checked size and inputs of a simulation."""
    blank = check_model(model)._series.of_size(steps, batch)
    check_complete(model)
    check_rows("inputs", inputs, "the steps", "given")
    inputs = inputs_by_name(model, inputs)
    return changed(blank, inputs=read_inputs(inputs, model._input_dim, blank.steps))


def _draw(model: Model, series: Series) -> Trajectories:
    """One trajectory, of the size of the series and from its key."""
    assert series.key is not None
    return expanded(None, model, series.inputs)._simulate(series.key, series.size, series.inputs)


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
