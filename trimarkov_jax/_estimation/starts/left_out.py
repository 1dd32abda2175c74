"""The values that a model leaves out, started from the data."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._contracts.estimates import present
from ..._contracts.model import Model
from ..._contracts.series import Series
from ..._generalized.model import Generalized
from ..._linear.described import described_parts
from ..._linear.sample import Sample
from ..._pytrees import checks
from ..._pytrees.parameters import changed, leaves, parameter
from ..._pytrees.transfer import on_device
from ..._runtime.batching import batch_shape
from ..._tables.arrays import Observations, inputs_of, read_inputs

_USUAL_SHAPE = 5


class Units(eqx.Module):
    """As `Start` has them, for the flattened entries of a real parameter."""

    values: Float[Array, "*batch n"] = parameter("n")
    centre: Float[Array, "*batch n"] | None = parameter("n", default=None)
    intercept: str | None = eqx.field(static=True, default=None)
    mixing: Float[Array, "*batch n n"] | None = parameter("n", "n", default=None)


class Started(NamedTuple):
    model: Model
    names: list[str]
    """Those that were left out."""
    units: dict[str, Units]


def started(
    model: Model, y: Observations, inputs: Observations | None, per_series: bool
) -> Started:
    """Several series that share a model give it the medians of their own starts."""
    own = described_parts(model)
    shapes = model._left_out() if isinstance(model, Generalized) else []
    if not own and not shapes:
        return Started(model, [], {})
    sample, dtype = _sample(model, y, inputs)
    if isinstance(model, Generalized):
        sample = sample._replace(y=model._guessed_signal(sample.y))
    values = {name: np.full(present(model.observation_dim), _USUAL_SHAPE, dtype) for name in shapes}
    units = {}
    for number, (prefix, part) in enumerate(own.items()):
        steps = np.asarray(part._typical_step())
        starts = part._starts(sample._replace(time_step=steps))
        whole = {leaf.name: leaf for leaf in leaves(part._with_stand_ins())}
        for name in starts.keys() & whole.keys():
            value, unit, centre, intercept, mixing = starts[name]
            rank = len(whole[name].axes or ())
            if name in part._left_out():
                # Regimes that start alike would stay alike.
                apart = 4 ** (number - (len(own) - 1) / 2) if whole[name].kind == "variance" else 1
                values[prefix + name] = (apart * _for_fits(value, rank, per_series)).astype(dtype)
            if unit is not None:
                unit = _for_fits(unit, rank, per_series)
                flat = on_device(unit.reshape(*unit.shape[: unit.ndim - rank], -1), dtype)
                units[prefix + name] = Units(flat)
                if centre is not None and intercept is not None:
                    middle = on_device(_for_fits(centre, rank, per_series), dtype)
                    units[prefix + name] = Units(flat, middle, prefix + intercept)
                if mixing is not None and mixing.shape[-1] > 1:
                    own_mixing = on_device(_for_fits(mixing, 2, per_series), dtype)
                    units[prefix + name] = changed(units[prefix + name], mixing=own_mixing)
    return Started(model.replace(values) if values else model, sorted(values), units)


def _sample(model: Model, y: Observations, inputs: Observations | None) -> tuple[Sample, np.dtype]:
    """Traced data tell nothing here; the fit's first steps then find their scale."""
    data, width = model._read(y), model.observation_dim
    u = read_inputs(
        inputs_of(y, inputs, width), model._input_dim, data.values.shape[-2], data.needs(0)
    )
    dtype = checks.type_of(data.values)
    if not checks.is_concrete((data.values, u)):
        blank = None if u is None else np.zeros((1, u.shape[-1]))
        return Sample(np.full((1, present(width)), np.nan), blank), dtype
    model._check_data(data.values)
    batch_shape(y=Series(cast(Array, data.values), cast(Array, u)))
    given = None if u is None else np.asarray(u, float)
    return Sample(np.asarray(data.values, float), given), dtype


def _for_fits(values: np.ndarray, rank: int, per_series: bool) -> np.ndarray:
    if per_series:
        return np.asarray(values)
    return np.asarray(
        np.median(np.reshape(values, (-1, *np.shape(values)[np.ndim(values) - rank :])), axis=0)
    )


def check_support(model: Model, series: Series, per_series: bool, free: Mapping[str, int]) -> None:
    """`free` has the number of entries that each field fits."""
    if checks.is_concrete(series.y) and (own := described_parts(model)):
        observed = (~np.isnan(np.asarray(series.y))).any(axis=-1).sum(axis=-1)
        for prefix, part in own.items():
            count = sum(n for name, n in free.items() if name.startswith(prefix))
            part._check_fit(series.steps, observed.max() if per_series else observed, count)
