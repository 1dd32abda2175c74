"""A checked call of an inference verb."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PRNGKeyArray, PyTree

from .._contracts.estimates import Outcome, present
from .._contracts.method import Method, Verb, likelihood
from .._contracts.model import Extent, Model
from .._contracts.series import Series
from .._numerics.control import guards
from .._pytrees import checks
from .._pytrees.module import Module
from .._pytrees.parameters import changed, first_steps, unchecked
from .._pytrees.transfer import on_device
from .._runtime.batching import batch_shape, series_keys
from .._runtime.devices import AnyMesh, Devices, as_mesh
from .._tables.arrays import Observations, inputs_of, labels_of, read_inputs
from .._tables.labels import Labels
from .._tables.scans import read_scans
from . import schedule
from .described import check_complete, expanded, timed
from .dispatch import choose_method
from .validity import judged, validity

Out = TypeVar("Out")
Tree = TypeVar("Tree")
M = TypeVar("M", bound=Model)


class Job(Module):
    method: Method
    model: Model
    series: Series
    key: PRNGKeyArray | None
    complete: schedule.Completeness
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

    def run(self, task: schedule.Task[Out], draws: tuple[int, ...] = ()) -> tuple[Out, Outcome]:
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
        return schedule.run_batch(checked, method, model, series, self.complete, self.mesh)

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
    return (
        other,
        model,
        dataclasses.replace(series, y=on_device(series.y, dtype), inputs=inputs),
    )
