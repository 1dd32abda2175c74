"""A checked call of an inference verb, and how its batch runs."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import Bool, PRNGKeyArray, PyTree

from .._contracts.estimates import Outcome, present
from .._contracts.method import Method, Verb, likelihood
from .._contracts.model import Extent, Model
from .._contracts.series import Series
from .._engine import unless_done
from .._numerics.control import guards
from .._pytrees import checks
from .._pytrees.module import Module
from .._pytrees.parameters import changed, first_steps, unchecked
from .._pytrees.transfer import on_device
from .._runtime.batching import batch_shape, map_batch, series_keys, vmap_batch
from .._runtime.devices import AnyMesh, Devices, as_mesh
from .._tables.arrays import Observations, inputs_of, labels_of, read_inputs
from .._tables.labels import Labels
from .._tables.scans import read_scans
from .described import check_complete, expanded, timed
from .dispatch import choose_method
from .validity import judged, validity

Out = TypeVar("Out")
Tree = TypeVar("Tree")
M = TypeVar("M", bound=Model)
Task = Callable[[Method, Model, Series], tuple[Out, Outcome]]
"""What a verb computes for one series."""

Completeness = np.bool_ | Array | bool | None
"""Whether the data have no gaps, or None if only the trace can tell.

As an array it selects between two compiled versions. As a Python bool, only one is compiled.
"""

_MIN_SHARED_GRADIENT = 128
"""From this many series that share their covariances, differentiating them together is faster."""


class Job(Module):
    method: Method
    model: Model
    series: Series
    key: PRNGKeyArray | None
    complete: Completeness
    mesh: AnyMesh | None = eqx.field(static=True, default=None)
    valid: Bool[Array, "*batch"] | None = None
    guarded: bool = eqx.field(static=True, default=True)
    first: np.uint32 | None = None
    """In a piece of a larger batch, the number of its first series, from which the keys count."""

    @staticmethod
    def of(
        verb: Verb,
        model: Model,
        y: Observations,
        method: Method | None,
        inputs: Observations | None,
        key: PRNGKeyArray | None,
        mesh: Devices | AnyMesh = None,
        horizon: int = 0,
        blind: int = 0,
    ) -> "Job":
        """The verb may itself leave `blind` steps in a row unobserved."""
        method = choose_method(model, method, verb)
        model = timed(model, y, horizon)
        data = (
            read_scans(y, present(model.observation_dim)) if method._takes_scans else model._read(y)
        )
        check_complete(model, data.values.shape[-2])
        if data.complete is not None:
            model._check_data(data.values)
            model._check_history(data.values)
        given = inputs_of(y, inputs, model.observation_dim, horizon)
        u = read_inputs(
            given, model._input_dim, data.values.shape[-2] + horizon, data.needs(horizon)
        )
        needed_by = type(method).__name__ if method.random else verb
        key = checks.as_key(key, needed_by) if method.random or verb == "sample" else None
        options = {
            "key": None,
            "complete": False,
            "horizon": horizon,
            "valid": None,
            "padded": False,
        }
        series = unchecked(model._series, y=data.values, inputs=u, length=data.length, **options)
        valid = validity(model)
        extent = Extent(
            series.steps + horizon,
            lambda: data.gaps(horizon) + blind,
            data.needs(horizon),
            data.complete is not None,
        )
        method, model = prepared(method, model, extent)
        seen = None if data.complete is None else bool(data.complete)
        fixed = method._fixed_completeness(model, series, seen, verb)
        complete = data.complete if fixed is None else fixed
        parts = {"method": method, "model": model, "series": series, "key": key, "valid": valid}
        how = {"mesh": as_mesh(mesh, data.values), "guarded": True, "first": None}
        return unchecked(Job, **parts, complete=complete, **how)

    def labels(self, y: Observations) -> Labels | None:
        return labels_of(
            y, self.model.observation_dim, self.series.length is not None, self.series.horizon
        )

    def run(self, task: Task[Out], draws: tuple[int, ...] = ()) -> tuple[Out, Outcome]:
        """`task` for each series; `draws` are extra leading batch axes that only keys differ on."""
        self.model._check_shapes()
        method, model, series = in_one_type(self.method, self.model, self.series)
        if series.horizon:
            widths = [(0, 0)] * (series.y.ndim - 2) + [(0, series.horizon), (0, 0)]
            series = dataclasses.replace(
                series, y=jnp.pad(series.y, widths, constant_values=jnp.nan)
            )
        method, model = first_steps(method, series.steps), first_steps(model, series.steps)
        batch = batch_shape(model=model, method=method, y=series)
        if self.key is not None:
            keys = series_keys(self.key, draws + batch, 0 if self.first is None else self.first)
            series = dataclasses.replace(series, key=keys)

        def checked(method: Method, model: Model, series: Series) -> tuple[Out, Outcome]:
            with guards(self.guarded):
                out, outcome = task(
                    method, expanded(method, model, series.inputs), changed(series, valid=None)
                )
            return out, judged(outcome, series.valid)

        series = changed(series, valid=self.valid)
        return self._batch(checked, method, model, series)

    def _batch(
        self, task: Task[Out], method: Method, model: Model, series: Series
    ) -> tuple[Out, Outcome]:
        """With a second version for data without gaps, where that pays."""
        size = math.prod(batch_shape(model=model, method=method, y=series))

        def by(method: Method, complete: bool) -> tuple[Out, Outcome]:
            marked = dataclasses.replace(series, complete=complete or series.complete)
            if method._loops_by_itself(complete):
                return vmap_batch(task, method, model, marked, mesh=self.mesh)
            by_series = not complete or size < _MIN_SHARED_GRADIENT
            return map_batch(
                task,
                method,
                model,
                marked,
                by_series=by_series,
                ok=lambda out: out[1].ok,
                mesh=self.mesh,
            )

        if not method._gains_without_gaps(model, size):
            out = by(method, False)
        elif isinstance(self.complete, bool):
            out = by(method, self.complete)
        else:
            whole = _has_no_gaps(series.y) if self.complete is None else self.complete
            out = lax.cond(whole, lambda: by(method, True), lambda: by(method, False))
        if (backup := method._backup()) is not None:
            return unless_done(~out[1].ok.all(), lambda: by(backup, False), out)
        return out

    def likelihood(self) -> Outcome:
        return self.run(lambda *one: (None, likelihood(*one)))[1]


def prepared(method: Method, model: Model, extent: Extent) -> tuple[Method, Model]:
    return method._prepare(model._sized(extent), extent)


def common_type(model: Model, series: Series) -> np.dtype:
    """That of the observations; or if there are none, as in a simulation, that of the rest."""
    return checks.type_of(series.y if series.y.shape[-1] else (model, series.inputs))


def in_one_type(other: Tree, model: M, series: Series) -> tuple[Tree, M, Series]:
    """Cast to the floating type of the call. Complex arrays stay complex."""
    dtype = common_type(model, series)

    def converted(x: PyTree) -> PyTree:
        if not eqx.is_inexact_array(x):
            return x
        return on_device(x, np.result_type(dtype, np.complex64) if jnp.iscomplexobj(x) else dtype)

    other, model = jax.tree.map(converted, (other, model))
    inputs = None if series.inputs is None else on_device(series.inputs, dtype)
    return (other, model, dataclasses.replace(series, y=on_device(series.y, dtype), inputs=inputs))


def _has_no_gaps(y: Array) -> Array:
    """True if y has no NaN. Scans in chunks, so it allocates no mask.

    A caller's `vmap` gets one answer for all its entries, or it would run both versions.
    """
    flat = lax.stop_gradient(y).reshape(-1)
    size = min(flat.size, 2**14)

    def look(i: Array, found: Array) -> Array:
        return found | jnp.isnan(lax.dynamic_slice_in_dim(flat, i * size, size)).any()

    return ~unvmap_any(lax.fori_loop(0, -(-flat.size // size), look, False))
