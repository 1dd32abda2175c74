"""Filtering one observation at a time."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.estimates import present
from .._contracts.method import Method
from .._contracts.model import Extent, Model
from .._contracts.plan import in_form
from .._contracts.results import Estimate
from .._contracts.series import Series
from .._numerics.summation import Total
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.module import Module
from .._pytrees.parameters import Numbers, at_time, changed, leaves
from .._pytrees.precision import (
    float64_if,
    for_caller,
    holds_float64,
    in_float64,
    is_float64,
    is_x64,
)
from .._runtime.batching import batch_shape, map_batch, series_keys
from .._runtime.compiled import Compiled, RunOften
from .._runtime.user_code import invoke
from .._tables.arrays import as_one_step, read_inputs, read_observations
from .._tables.scans import read_scans
from .described import at_one_step, check_complete
from .dispatch import choose_method
from .job import in_one_type, prepared
from .keep import as_names
from .packed_stream import Packed
from .planner import form_of_a_stream, with_enough_range
from .resolution import is_resolved
from .stream_step import Carry, Given, one_step, type_of_step
from .validity import validity

_NO_DATA = Series.blank((), 1)


class StreamState(Module):
    """Where a stream stands: `index` observations are in, with log-likelihood `loglik`."""

    __slots__ = ("_packed",)

    method: Method
    belief: PyTree
    index: Int[Array, ""]
    _total: Total
    _key: PRNGKeyArray | None

    @property
    def loglik(self) -> Float[Array, "*batch"]:
        return self._total.value

    def __getstate__(self) -> dict[str, object]:
        return vars(self)  # a compiled program is no part of a copy


def init(
    model: Model,
    *,
    method: Method | None = None,
    batch: int | Sequence[int] | None = None,
    key: PRNGKeyArray | None = None,
) -> StreamState:
    """The state of a stream before its first observation.

    The state takes on the batch axes of the observations at the first `step`. Inside `lax.scan`,
    where its shape cannot change, or with a method that draws, give them here as `batch`.
    """
    method = choose_method(model, method, "stream")
    check_complete(model)
    model._check_shapes()
    key = checks.as_key(key, type(method).__name__) if method.random else None
    series = Series.blank(checks.as_shape("batch", batch), 1)
    # A stream cannot go back. While x64 is off, a caller's `scan` may cut its state to float32.
    method = with_enough_range(method, model, checks.type_of(model))
    method, model = prepared(method, model, Extent(None))
    start = functools.partial(_init, method, model, series, key)
    state = in_float64(start) if holds_float64(model) else start()
    return changed(state, method=method)


def step(
    model: Model,
    state: StreamState,
    y: Numbers,
    *,
    inputs: Numbers | None = None,
    keep: Sequence[str] | None = None,
) -> tuple[StreamState, Estimate]:
    """Take in one observation, of shape `(*batch, ny)`: the next state and the filtered estimate.

    `model` may differ from call to call, for instance with the observations so far. It gives the
    law of this observation and of the move that follows it. `loglik` is the total so far.
    """
    names, last = as_names(keep), getattr(state, "_packed", None)
    if last is not None and (call := last[0].for_call(model, y, inputs, names)) is not None:
        return _by_packed(state, call[0], last[1], call[1])
    if not isinstance(state, StreamState):
        raise TypeError(f"state must come from tm.init or tm.step, not be a {type(state).__name__}")
    carry, x64 = (state.belief, state.index, state._total), is_x64()
    with float64_if(is_float64((state._total, y))) as is_widened:
        given, series = _checked(model, state, y, inputs)
        if found := Packed.of(model, given, carry, series, names, x64):
            return _by_packed(state, *found)
        out = _step(given, carry, series, names)
    return _after(state, *(for_caller(out) if is_widened else out))


_step = RunOften(one_step)


def _by_packed(
    state: StreamState, packed: Packed, vector: AnyArray, data: list[np.ndarray]
) -> tuple[StreamState, Estimate]:
    following, carry, fields = packed.run(vector, data)
    state, estimate = _after(state, carry, fields)
    object.__setattr__(state, "_packed", None if following is None else (packed, following))
    return state, estimate


def _after(
    state: StreamState, carry: Carry, fields: dict[str, PyTree]
) -> tuple[StreamState, Estimate]:
    """With the very same method, the next step need not trace its functions again."""
    own = vars(following := object.__new__(StreamState))
    own.update(vars(state))
    own["belief"], own["index"], own["_total"] = carry
    return following, Estimate._of(fields)


def _checked(
    model: Model, state: StreamState, y: Numbers, inputs: Numbers | None
) -> tuple[Given, Series]:
    choose_method(model, state.method, "stream")
    check_complete(model)
    width, scans = model.observation_dim, state.method._takes_scans
    if scans:
        data = read_scans(y, present(width), one_step=True)
    else:
        data = read_observations(as_one_step("y", y, width), width)
    if data.complete is not None:
        model._check_data(data.values)
    u = None if inputs is None else as_one_step("inputs", inputs, model._input_dim)
    series = changed(_NO_DATA, y=data.values, inputs=read_inputs(u, model._input_dim, 1))
    varying = [leaf for leaf in leaves(state.method) + leaves(model) if leaf.varying]
    for leaf in varying:
        if checks.is_concrete(state.index) and state.index >= leaf.steps:
            raise ValueError(f"{leaf.name} varies over {leaf.steps} steps, and all are used up")
    own = in_form(model, form_of_a_stream(state.method, model))
    return Given(own, state.method, state._key, _validity(model, state, data.values)), series


def _validity(model: Model, state: StreamState, y: AnyArray) -> AnyArray:
    if type_of_step(state._total, y) == np.float64:
        return validity(model)
    valid = validity(model) & is_resolved(model, y)
    batch = np.broadcast_shapes(valid.shape, state.loglik.shape, y.shape[:-2])  # at every step
    return checks.array_module(valid).broadcast_to(valid, batch)


@Compiled
def _init(method: Method, model: Model, series: Series, key: PRNGKeyArray | None) -> StreamState:
    method, model, series = in_one_type(method, model, series)
    batch = batch_shape(model=model, method=method, batch=series)
    keys = None if key is None else series_keys(key, batch)

    def one(method: Method, model: Model, series: Series) -> PyTree:
        method, model = at_time((method, model), 0)
        return invoke(method.init, at_one_step(method, model, None), series.spare_key())

    belief = map_batch(one, method, model, Series(series.y, key=keys))
    zero = jnp.zeros(batch, series.y.dtype)
    return StreamState(method, belief, jnp.int32(0), Total(zero, zero), keys)
