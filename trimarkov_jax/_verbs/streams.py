"""Filtering one observation at a time."""

import functools
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.estimates import Outcome, Pass, present
from .._contracts.method import Method, take_step
from .._contracts.model import Extent, Model
from .._contracts.plan import in_form
from .._contracts.results import Estimate
from .._contracts.series import Series
from .._engine import is_eager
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
from .._runtime.batching import Batched, batch_shape, map_batch, series_keys
from .._runtime.compiled import Compiled, RunOften
from .._runtime.layout import Split, split
from .._runtime.stored import Executable
from .._runtime.user_code import invoke
from .._tables.arrays import as_one_step, read_inputs, read_observations
from .._tables.scans import read_scans
from .described import at_one_step, check_complete
from .dispatch import choose_method
from .job import in_one_type, prepared
from .keep import FILTERED, Keep, as_names, fields_of, select
from .planner import form_of_a_stream, with_enough_range
from .resolution import is_resolved
from .validity import validity

_NO_DATA = Series.blank((), 1)


class _Shortcut(NamedTuple):
    """The program of the last step, with what a call must share with that step to reuse it.

    Finding it again takes several times as long as running it.
    """

    program: Executable
    model: Model
    parts: Split
    signature: Hashable


def _signature(y: np.ndarray, u: np.ndarray | None, keep: Keep) -> Hashable:
    inputs = None if u is None else (u.shape, u.dtype)
    return y.shape, y.dtype, inputs, keep, jax.config.read("jax_enable_x64")


class StreamState(Module):
    """Where a stream stands: `index` observations are in, with log-likelihood `loglik`."""

    __slots__ = ("_shortcut",)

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
    if not isinstance(state, StreamState):
        raise TypeError(f"state must come from tm.init or tm.step, not be a {type(state).__name__}")
    names = as_names(keep)
    if is_x64() or not is_float64((state._total, y)):
        return _take(model, state, y, inputs, names)
    with float64_if(True):
        own, estimate = _take(model, state, y, inputs, names)
    following, estimate = for_caller((changed(own, method=None), estimate))
    vars(following)["method"] = state.method
    object.__setattr__(following, "_shortcut", getattr(own, "_shortcut", None))
    return following, estimate


def _take(
    model: Model, state: StreamState, y: Numbers, inputs: Numbers | None, names: Keep
) -> tuple[StreamState, Estimate]:
    if (out := _by_shortcut(model, state, y, inputs, names)) is not None:
        return out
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
    arguments = (own, state, series, _validity(model, state, data.values), names)
    following, fields = _step(*arguments)
    # With the very same method and model, the next step need not trace their functions again.
    following, given = changed(following, method=state.method), _on_host(y, inputs)
    if given and not varying and not scans and is_eager() and _is_steady(state, following):
        shortcut = _Shortcut(
            _step.prepare(*arguments), model, split(own), _signature(*given, names)
        )
        object.__setattr__(following, "_shortcut", shortcut)
    return following, Estimate._of(fields)


def _validity(model: Model, state: StreamState, y: AnyArray) -> AnyArray:
    if _type_of(state, y) == np.float64:
        return validity(model)
    valid = validity(model) & is_resolved(model, y)
    batch = np.broadcast_shapes(valid.shape, state.loglik.shape, y.shape[:-2])  # at every step
    return checks.array_module(valid).broadcast_to(valid, batch)


def _type_of(state: StreamState, y: AnyArray) -> np.dtype:
    """The state keeps its digits, and inside `scan` its type."""
    return checks.float_type(state._total[0].dtype, y.dtype)


def _on_host(y: object, inputs: object) -> tuple[np.ndarray, np.ndarray | None] | None:
    """A copy of the data of a step, if they are plain numbers or arrays."""
    plain = (np.ndarray, float, np.float64, np.float32)
    if type(y) not in plain or (inputs is not None and type(inputs) not in plain):
        return None
    return np.array(y), None if inputs is None else np.array(inputs)


def _is_steady(state: StreamState, following: StreamState) -> bool:
    """Whether the state keeps its shapes and types, and its method holds no code."""
    before, after = split(state), split(following)
    shapes = ([jax.typeof(x) for x in parts.arrays] for parts in (before, after))
    return (
        before.layout == after.layout
        and operator.eq(*shapes)
        and all(x is None for x in before.layout.others)
    )


def _by_shortcut(
    model: Model, state: StreamState, y: object, inputs: object, keep: Keep
) -> tuple[StreamState, Estimate] | None:
    """None unless the call is like the last one, and its data are sound."""
    shortcut: _Shortcut | None = getattr(state, "_shortcut", None)
    if shortcut is None or not (given := _on_host(y, inputs)) or not is_eager():
        return None
    (y, u), parts = given, shortcut.parts
    if _signature(y, u, keep) != shortcut.signature or y.dtype.kind != "f" or _has_infinity(y):
        return None
    if u is not None and not np.isfinite(u).all():
        return None
    if model is not shortcut.model:
        if not model._holds_no_code or form_of_a_stream(state.method, model):
            return None
        parts, old = split(model), parts
        alike = [(x.shape, x.dtype) for x in parts.arrays] == [
            (x.shape, x.dtype) for x in old.arrays
        ]
        if parts.layout != old.layout or not alike:
            return None
        shortcut = shortcut._replace(model=model, parts=parts)
    data = [x[..., None, :] if x.ndim else x.reshape(1, 1) for x in (y, u) if x is not None]
    model._check_data(data[0])
    arrays = [*parts.arrays, *jax.tree.leaves(state), *data, _validity(model, state, data[0])]
    following, fields = shortcut.program.run(arrays, parts.functions)
    vars(following)["method"] = state.method
    object.__setattr__(following, "_shortcut", shortcut)
    return following, Estimate._of(fields)


def _has_infinity(y: np.ndarray) -> bool:
    return bool(np.count_nonzero(np.isinf(y)))  # a third of the time of `any`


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


@RunOften
def _step(
    model: Model, state: StreamState, series: Series, valid: AnyArray, keep: Keep
) -> tuple[StreamState, dict[str, PyTree]]:
    series = changed(series, y=series.y.astype(_type_of(state, series.y)))
    (method, *carry), model, series = in_one_type(
        (state.method, state.belief, state._total), model, series
    )
    carry = Batched(carry, state.loglik.ndim)
    batch = batch_shape(model=model, state=carry, y=series)
    keys = None if state._key is None else jnp.broadcast_to(state._key, batch)
    limit = min((leaf.steps for leaf in leaves((method, model)) if leaf.varying), default=None)

    def one(
        method: Method,
        model: Model,
        carry: tuple[PyTree, Total],
        series: Series,
        index: Array,
        valid: Array,
    ) -> tuple[PyTree, Total, Pass[None]]:
        (belief, total), (method, model) = carry, at_time((method, model), index)
        u = None if series.inputs is None else series.inputs[0]
        model = at_one_step(method, model, u)
        belief = method._start(model, series) if belief is None else belief
        following, estimates = take_step(
            method, model, belief, series.observation(index, series.y[0], u)
        )
        if jax.tree.map(jnp.shape, following) != jax.tree.map(jnp.shape, belief):
            raise ValueError("model does not have the sizes of the one that started this stream")
        term = present(estimates.step_loglik)
        total = total.add(
            jnp.where(valid if limit is None else valid & (index < limit), term, jnp.nan)
        )
        result = Pass(estimates, Outcome.of(total.value, following))
        kept = select(result, series.y[0], keep, FILTERED)
        if kept.steps.observation_mean is not None and kept.steps.observation_cov is not None:
            law = model._predictive(u, estimates.predicted_probs)
            kept.steps.extras |= {} if law is None else {"_laws": {"observation_": law}}
        return following, total, kept

    series = Series(series.y, series.inputs, key=keys)
    belief, total, result = map_batch(
        one,
        method,
        model,
        carry,
        series,
        state.index,
        Batched(valid, valid.ndim),
        ok=lambda out: out[2].outcome.ok,
    )
    return StreamState(method, belief, state.index + 1, total, keys), fields_of(*result)
