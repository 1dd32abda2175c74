"""What happens to the arguments of every function that takes a model and data, before its own work.

A bare frame becomes steps, a fitted model meets the table by name, and the data choose the floating type.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from .._contracts.model import Model
from .._contracts.series import Series
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Leaf, map_leaves, varying_values
from .._pytrees.precision import float64_if, for_caller, in_float64, is_float64
from .._tables.bare import Clock, as_steps, check_rows, check_season
from .._tables.frames import Frame, columns_of, is_table, library_of, with_values
from .._tables.names import TableNames, order_of
from .._tables.panel import Panel
from .._tables.transforms import PLAIN
from .described import seasons_of, time_steps

Arguments = ParamSpec("Arguments")
Out = TypeVar("Out")
Data = TypeVar("Data")
M = TypeVar("M", bound=Model)

_BY_ROW = ("inputs", "states", "times")
"""The arguments that have an entry for each step."""


def takes_data(verb: Callable[Arguments, Out]) -> Callable[Arguments, Out]:
    """For a function whose first arguments are `model` and `y`."""
    own = cast(Callable[..., Out], verb)
    reads_times = "times" in inspect.signature(verb).parameters

    @functools.wraps(verb)
    def call(model: object, y: object, *args: object, **options: Any) -> Out:
        if not isinstance(model, Model):  # it builds one, or the verb refuses it
            y = _as_series(y, None, options)
        elif model._series is Series:
            y = _as_series(y, model.observation_dim, options, model, reads_times)
            model, y = _matched(model, y, options)
            _check_seasons(model, y, options)
        with float64_if(is_float64(y)) as is_widened:
            out = own(model, y, *args, **options)
        return for_caller(out) if is_widened else out

    return cast(Callable[Arguments, Out], call)


def preset(width: int | None) -> Callable[[Callable[Arguments, Out]], Callable[Arguments, Out]]:
    """For a function whose first argument is `y`, and whose model observes so many entries."""

    def decorate(fn: Callable[Arguments, Out]) -> Callable[Arguments, Out]:
        @functools.wraps(fn)
        def call(y: object, *args: object, **options: Any) -> Out:
            y = _as_series(y, width, options)
            call = functools.partial(cast(Callable[..., Out], fn), y, *args, **options)
            return in_float64(call) if is_float64(y) else call()

        return cast(Callable[Arguments, Out], call)

    return decorate


def members(model: M, index: np.ndarray | int) -> M:
    """These entries along a model's last batch axis, which is that of the series."""

    def own(leaf: Leaf) -> AnyArray:
        if not leaf.batch_shape:
            return leaf.value
        return np.take(np.asarray(leaf.value), index % leaf.batch_shape[-1], leaf.time_axis - 1)

    return map_leaves(own, model)


def inputs_by_name(model: Model, inputs: Data) -> Data:
    """A frame, or each of a list, with its columns in the order that the model was fitted to."""
    names = model._labels and model._labels.inputs
    return cast(Data, _in_order(inputs, "inputs", names)) if names else inputs


def names_of(y: object, inputs: object, width: int | None, per_series: bool) -> TableNames | None:
    """What a fit to these data remembers."""
    if isinstance(y, Panel):
        names = TableNames.of(y._stack(width), per_series, y._table.library)
    elif library_of(first := _first(y)) is not None:
        names = TableNames(columns=_column_names(first), transform=PLAIN, library=library_of(first))
    else:
        names = None
    if inputs is None:
        return names
    given = _column_names(_first(inputs))
    if names is None and given is None:
        return None
    return dataclasses.replace(names or TableNames(), inputs=given)


def _as_series(
    y: object,
    width: int | None,
    options: dict[str, Any],
    model: Model | None = None,
    reads_times: bool = False,
) -> object:
    inputs = options.get("inputs")
    if library_of(_first(y)) is None and library_of(_first(inputs)) is None:
        return y
    clock = _clock(model, options, reads_times)
    for frame in inputs if isinstance(inputs, list | tuple) else [inputs]:
        check_rows("inputs", frame, "y", clock)
    fixed = next((name for name in _BY_ROW if options.get(name) is not None), None)
    if varying_values((model, options.get("method"))) and not reads_times:
        fixed = fixed or "parameters that vary with time"
    if not isinstance(y, list | tuple):
        return as_steps("y", y, width, fixed, clock)
    if clock != "steps":
        fixed, clock = fixed or "its times", "given"
    each = [as_steps(f"y[{i}]", x, None, fixed, clock) for i, x in enumerate(y)]
    for i, own in enumerate(each):
        if isinstance(own, Panel) and len(own) > 1:
            raise ValueError(f"y[{i}] holds {len(own)} series; pass one table with all the ids")
    return [x.to_frame() if isinstance(x, Panel) else x for x in each]


def _clock(model: Model | None, options: dict[str, Any], reads_times: bool) -> Clock:
    steps = [] if model is None else time_steps(model)
    if reads_times or options.get("times") is not None or varying_values(steps):
        return "given"
    return "panel" if any(x is None for x in steps) else "steps"


def _check_seasons(model: Model, y: object, options: dict[str, Any]) -> None:
    if not isinstance(y, Panel) and library_of(y) is None:
        return
    if isinstance(period := options.get("period"), int):
        check_season("period", period, y)
    for name, period in seasons_of(model).items():
        check_season(f"the period of {name}", period, y)


def _matched(model: Model, y: object, options: dict[str, Any]) -> tuple[Model, object]:
    """The model of each series of y, and y and any `inputs` with their columns in the model's order."""
    if (names := model._labels) is None:
        return model, y
    if "inputs" in options:
        options["inputs"] = inputs_by_name(model, options["inputs"])
    is_vector = names.columns is not None and len(names.columns) > 1
    if library_of(_first(y)) is not None:
        names.check_transform(PLAIN)
        y = _in_order(y, "columns", names.columns or []) if is_vector else y
        own = _column_names(y)
        if names.series is not None and own is not None and not is_vector:
            model = _of_series(model, names, [""], own[0])
    if not isinstance(y, Panel):
        return model, y
    stack = y._table.stack
    names.check_transform(stack.transform)
    if is_vector:
        stack = stack.side_by_side() if len(stack.names) == 1 < len(stack.lengths) else stack
        stack = stack.with_columns(order_of("columns", names.columns or [], stack.names))
    y = y._with(names.with_own_inputs(stack), y._table.joint or is_vector)
    if names.series is None:
        return model, y
    stack = y._stack(model.observation_dim)
    return _of_series(model, names, stack.labels, stack.names[0]), y


def _of_series(model: Model, names: TableNames, ids: list[str], column: str) -> Model:
    index = names.positions(ids, column, model._for_new_series)
    if np.array_equal(index, np.arange(len(names.series or ()))):
        return model
    return members(model, index if len(index) > 1 else int(index[0]))._labelled(names.take(index))


def _in_order(data: object, kind: str, wanted: list[str]) -> object:
    """A bare frame, or each of a list, with the wanted columns."""
    if isinstance(data, list | tuple):
        return [_in_order(x, kind, wanted) for x in data] if library_of(_first(data)) else data
    if (given := _column_names(data)) is None:
        return data
    index = order_of(kind, wanted, given)
    if index == list(range(len(given))):
        return data
    return with_values(data, index)


def _column_names(frame: Frame) -> list[str] | None:
    """Of the values in a bare frame or column."""
    if library_of(frame) is None:
        return None
    names = [x.name for x in columns_of(frame) if not x.key and not x.is_time]
    return None if not is_table(frame) and None in names else list(map(str, names))


def _first(data: object) -> object:
    return data[0] if isinstance(data, list | tuple) and data else data
