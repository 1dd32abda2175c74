"""How a batch runs. Nothing here changes a result: it chooses among ways to the same one."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from .._contracts.estimates import Outcome
from .._contracts.method import Method, Verb
from .._contracts.model import Model
from .._contracts.series import Series
from .._field.iterative import ConjugateGradient
from .._field.methods import ExactField
from .._field.model import Field
from .._linear.kalman import Kalman
from .._linear.method import LinearMethod
from .._linear.parallel import ParallelKalman
from .._linear.steady_state import SteadyState
from .._linear.system import LinearModel
from .._runtime.batching import batch_shape, map_batch, vmap_batch
from .._runtime.devices import AnyMesh
from .work import runs_as_kernel

Out = TypeVar("Out")
Task = Callable[[Method, Model, Series], tuple[Out, Outcome]]
"""What a verb computes for one series."""

Completeness = np.bool_ | Array | bool | None
"""Whether the data have no gaps, or None if only the trace can tell.

As an array it selects between two compiled versions. As a Python bool, only one is compiled.
"""

_MIN_SHARED_GRADIENT = 128
"""From this many series that share their covariances, differentiating them together is faster."""


def completeness(
    method: Method, model: Model, series: Series, complete: np.bool_ | None, verb: Verb
) -> Completeness:
    """Before tracing. A field's general path may be too large to compile, so it is settled now."""
    if not isinstance(method, ExactField) or not isinstance(model, Field):
        return complete
    if series.horizon:
        raise ValueError("model: a field has no forecast; pad the image with NaN, and smooth it")
    by_modes, by_lines = method._bytes(model, series.y, smooth=verb != "filter")
    fast = method._has_modes(model) and (complete is None or bool(complete))
    if fast and complete is None and by_lines <= method.max_bytes:
        return None
    if (needed := by_modes if fast else by_lines) > method.max_bytes:
        rows, columns = series.y.shape[-3:-1]
        raise ValueError(
            f"y: the exact estimate of {rows}×{columns} sites needs {needed / 2**30:,.1f} GiB, "
            f"over the limit of {method.max_bytes / 2**30:.3g} GiB that the method's max_bytes sets. "
            "tm.smooth(..., method=tm.ConjugateGradient()) gives the smoothed mean at any size"
        )
    return fast


def run_batch(
    task: Task[Out],
    method: Method,
    model: Model,
    series: Series,
    complete: Completeness,
    mesh: AnyMesh | None,
) -> tuple[Out, Outcome]:
    size = math.prod(batch_shape(model=model, method=method, y=series))

    def by(method: Method, complete: bool) -> tuple[Out, Outcome]:
        marked = dataclasses.replace(series, complete=complete or series.complete)
        if _loops_by_itself(method, complete):
            return vmap_batch(task, method, model, marked, mesh=mesh)
        by_series = not complete or size < _MIN_SHARED_GRADIENT
        return map_batch(
            task, method, model, marked, by_series=by_series, ok=lambda out: out[1].ok, mesh=mesh
        )

    if not _gains_without_gaps(method, model, size):
        out = by(method, False)
    elif isinstance(complete, bool):
        out = by(method, complete)
    else:
        whole = _has_no_gaps(series.y) if complete is None else complete
        out = lax.cond(whole, lambda: by(method, True), lambda: by(method, False))
    if isinstance(method, ParallelKalman):  # it fails on certain or very wide predictions
        return lax.cond(out[1].ok.all(), lambda: out, lambda: by(Kalman(), False))
    return out


def _gains_without_gaps(method: Method, model: Model, size: int) -> bool:
    """Whether it pays to compile a second version for data with no gaps."""
    if isinstance(method, ExactField) and isinstance(model, Field):
        return method._has_modes(model)
    if isinstance(method, SteadyState | ParallelKalman):
        return isinstance(method, SteadyState)  # its gain is then constant
    # With one linear model, the covariances are those of any one series.
    linear = isinstance(method, LinearMethod) and isinstance(model, LinearModel)
    return linear and model.batch_shape == () and size > 1 and not runs_as_kernel(model)


def _loops_by_itself(method: Method, complete: bool) -> bool:
    """Whether the engine has nothing to add: the loop is over whole images, or over their modes."""
    return isinstance(method, ConjugateGradient) or (isinstance(method, ExactField) and complete)


def _has_no_gaps(y: Array) -> Array:
    """True if y has no NaN. Scans in chunks, so it allocates no mask.

    A caller's `vmap` gets one answer for all its entries, or it would run both versions.
    """
    flat = lax.stop_gradient(y).reshape(-1)
    size = min(flat.size, 2**14)

    def look(i: Array, found: Array) -> Array:
        return found | jnp.isnan(lax.dynamic_slice_in_dim(flat, i * size, size)).any()

    return ~unvmap_any(lax.fori_loop(0, -(-flat.size // size), look, False))
