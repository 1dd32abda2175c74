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
from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.series import Series
from .._runtime.batching import batch_shape, map_batch, vmap_batch
from .._runtime.devices import AnyMesh

Out = TypeVar("Out")
Task = Callable[[Method, Model, Series], tuple[Out, Outcome]]
"""What a verb computes for one series."""

Completeness = np.bool_ | Array | bool | None
"""Whether the data have no gaps, or None if only the trace can tell.

As an array it selects between two compiled versions. As a Python bool, only one is compiled.
"""

_MIN_SHARED_GRADIENT = 128
"""From this many series that share their covariances, differentiating them together is faster."""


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
        if method._loops_by_itself(complete):
            return vmap_batch(task, method, model, marked, mesh=mesh)
        by_series = not complete or size < _MIN_SHARED_GRADIENT
        return map_batch(
            task, method, model, marked, by_series=by_series, ok=lambda out: out[1].ok, mesh=mesh
        )

    if not method._gains_without_gaps(model, size):
        out = by(method, False)
    elif isinstance(complete, bool):
        out = by(method, complete)
    else:
        whole = _has_no_gaps(series.y) if complete is None else complete
        out = lax.cond(whole, lambda: by(method, True), lambda: by(method, False))
    if (backup := method._backup()) is not None:
        return lax.cond(out[1].ok.all(), lambda: out, lambda: by(backup, False))
    return out


def _has_no_gaps(y: Array) -> Array:
    """True if y has no NaN. Scans in chunks, so it allocates no mask.

    A caller's `vmap` gets one answer for all its entries, or it would run both versions.
    """
    flat = lax.stop_gradient(y).reshape(-1)
    size = min(flat.size, 2**14)

    def look(i: Array, found: Array) -> Array:
        return found | jnp.isnan(lax.dynamic_slice_in_dim(flat, i * size, size)).any()

    return ~unvmap_any(lax.fori_loop(0, -(-flat.size // size), look, False))
