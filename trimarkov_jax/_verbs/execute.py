"""The plan of a call, and the one loop over its attempts: cut, pad, run, and run again what failed."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.typing import ArrayLike

from .._contracts.estimates import present
from .._contracts.plan import Attempt, in_form
from .._engine import unless_done
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import changed
from .._pytrees.precision import float64_if, narrowed, widened
from .._runtime.batching import Batched
from .job import Job, common_type
from .padding import Padding
from .pieces import Pieces

Out = TypeVar("Out")

explaining = contextvars.ContextVar("explaining", default=False)
"""Whether the call is to stop once it has its plan."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """How a call is computed. Print it to see each attempt with its reason.

    Attributes:
        attempts: in order. Each has a `method`, a `dtype` and a `reason`. Every series takes its
            result from the first attempt that leaves it `ok`.
        engine: "CPU kernels", "CUDA kernels" or "jax.vmap". A step with an operation that has no
            kernel, such as a callback, runs through `jax.vmap` in any case.
    """

    attempts: tuple[Attempt, ...]
    engine: str
    _padding: Padding | None = None
    _resolved: AnyArray | np.bool_ | None = None
    """For each series, whether float32 resolves its data; None if that is known of them all."""
    _retries_unresolved_only: bool = False
    _pieces: Pieces | None = None

    def __repr__(self) -> str:
        lines, padding = [f"Plan: {self.engine}"], self._padding
        if self._pieces is not None:
            lines[0] += f", on every core in pieces of {self._pieces.size}"
        if padding is not None and (padding.series or padding.steps):
            lines[0] += f", padded by {padding.series} series and {padding.steps} steps"
        for number, attempt in enumerate(self.attempts, 1):
            notes = [attempt.dtype.name]
            notes += ["known zeros skipped"] * (attempt.form is not None)
            notes += ["no guards"] * (not attempt.guarded)
            notes += ["not inside jit or vmap"] * (not attempt.in_trace)
            name = type(attempt.method).__name__
            lines.append(f"{number}. {name} ({', '.join(notes)}). {attempt.reason}")
        if self.attempts[1:]:
            lines.append("An attempt after the first runs only if some series is not yet ok.")
        return "\n".join(lines)


class Planned(Exception):  # noqa: N818
    """Takes the plan of a call that is only explained back to `explain`."""


def stop_if_explaining(plan: Plan) -> None:
    if explaining.get():
        raise Planned(plan)


def is_ok(out: Any) -> AnyArray:
    return present(out.ok)


def execute(
    plan: Plan, job: Job, run: Callable[[Job], Out], ok_of: Callable[[Out], AnyArray] = is_ok
) -> Out:
    """`run(job)`. Each series has the result of the first attempt that leaves it `ok`.

    Outside a transformation, an attempt is not compiled until some series needs it.
    """
    stop_if_explaining(plan)
    out = _attempted(plan, plan.attempts[0], job, run)
    for attempt in plan.attempts[1:]:
        ok = ok_of(out)
        if plan._retries_unresolved_only:
            ok = jnp.broadcast_to(present(plan._resolved), ok.shape)
        if job.valid is not None:  # no attempt helps parameters that are not a model
            xp = checks.array_module((ok, job.valid))
            ok = xp.asarray(ok) | ~xp.asarray(job.valid)
        again = functools.partial(_again, plan, attempt, job, run, ok, out)
        if checks.is_concrete(ok):
            if np.asarray(ok).all():
                break
            out = again()
        elif attempt.in_trace:
            # A caller's `vmap` gets one flag for all its entries, so that the branch stays a branch.
            out = unless_done(unvmap_any(~ok), again, out)
    return out


def _again(
    plan: Plan, attempt: Attempt, job: Job, run: Callable[[Job], Out], ok: AnyArray, out: Out
) -> Out:
    try:
        return merged(ok, out, _attempted(plan, attempt, job, run))
    except TypeError:
        if attempt.dtype == plan.attempts[0].dtype:
            raise
        return out  # the user's code is written for float32 alone


def _attempted(plan: Plan, attempt: Attempt, job: Job, run: Callable[[Job], Out]) -> Out:
    if attempt.dtype == common_type(job.model, job.series):
        return _in_pieces(plan, attempt, where_valid(job, plan._resolved), run)
    with float64_if(True):
        wider = changed(job, series=changed(job.series, y=widened(job.series.y)))
        out = _in_pieces(plan, attempt, wider, run)
    return narrowed(out)


def _in_pieces(plan: Plan, attempt: Attempt, job: Job, run: Callable[[Job], Out]) -> Out:
    if plan._pieces is None:
        return _at_its_size(plan, attempt, job, run)

    def one(first: np.uint32, **parts: object) -> Out:
        piece = changed(job, **parts, first=None if job.key is None else first)
        return _at_its_size(plan, attempt, piece, run)

    valid = Batched(job.valid, np.ndim(job.valid) if job.valid is not None else 0)
    return plan._pieces.run(one, method=job.method, model=job.model, series=job.series, valid=valid)


def _at_its_size(plan: Plan, attempt: Attempt, job: Job, run: Callable[[Job], Out]) -> Out:
    model, series, valid = job.model, job.series, job.valid
    if padding := plan._padding if attempt.padded else None:
        model = padding.of_parameters(model, series.steps + series.horizon)
        series, valid = padding.of_series(series, attempt.dtype), padding.repeated(present(valid))
    series = changed(series, complete=True) if attempt.complete else series
    parts = {"model": in_form(model, attempt.form), "series": series, "valid": valid}
    out = run(changed(job, **parts, method=attempt.method, guarded=attempt.guarded))
    return padding.cut(out, by_step=not series.horizon) if padding else out


def where_valid(job: Job, flags: AnyArray | np.bool_ | None) -> Job:
    """Its other series are not `ok`."""
    if flags is None:
        return job
    return changed(job, valid=flags if job.valid is None else job.valid & flags)


@jax.jit
def merged(ok: ArrayLike, first: Out, second: Out) -> Out:
    """`first` where `ok`, which has their batch axes, and `second` elsewhere."""
    ok = jnp.asarray(ok)

    def choose(new: Array, old: Array) -> Array:
        flags = lax.expand_dims(ok, range(ok.ndim, new.ndim))
        return jnp.where(flags, new, old.astype(new.dtype))

    return jax.tree.map(choose, first, second)
