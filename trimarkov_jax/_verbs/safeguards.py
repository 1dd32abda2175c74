"""Running a call in a form that keeps its digits: in float64, or on square roots."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.typing import ArrayLike

from .._components.component import Additive
from .._contracts.method import Method
from .._contracts.model import Model
from .._forecasting.model import Forecaster
from .._linear.square_root import SquareRoot
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import changed
from .._pytrees.precision import float64_if, has_float64, narrowed, widened
from .conditioning import is_wide
from .job import Job, common_type
from .resolution import is_resolved

Out = TypeVar("Out")
Tree = TypeVar("Tree")
Flags: TypeAlias = AnyArray | np.bool_


def safeguarded(run: Callable[[Job], Out], job: Job, succeeded: Callable[[Out], AnyArray]) -> Out:
    """`run(job)`, and again with more digits for the series that need them."""
    if common_type(job.model, job.series) == np.float64:
        return _in_float64(run, job, succeeded)
    model, y = job.model, job.series.y
    resolved = is_resolved(model, y)

    def widely(job: Job) -> Out:
        with float64_if(True):
            out = _in_float64(
                run, changed(job, series=changed(job.series, y=widened(y))), succeeded
            )
        return narrowed(out)

    in_doubt = checks.is_concrete(resolved) and not resolved.all()
    if has_float64() and (in_doubt or needs_float64(job.method, model)):
        return widely(job)
    first = job if checks.is_concrete(resolved) and not in_doubt else where_valid(job, resolved)
    if not has_float64():
        return stably(run, first, succeeded)
    # Inside `jit` both are compiled whether they are needed or not, so each makes one attempt.
    is_traced = not checks.is_concrete((model, y))
    out = run(changed(first, attempts="first" if is_traced else "all"))
    # Drawing again where the draws failed would bias a particle filter's likelihood.
    by_chance = job.method.random and job.method._stable_form(model) is None
    ok = succeeded(out)
    if by_chance:
        ok = checks.array_module(resolved).broadcast_to(resolved, ok.shape)

    def again() -> Out:
        try:
            return widely(changed(job, attempts="last" if is_traced else "all"))
        except TypeError:  # the user's code is written for float32 alone
            return out

    return retried(_or_invalid(ok, job), out, again)


def needs_float64(method: Method, model: Model) -> bool:
    """Whether float32 is too little for the model, whatever the data.

    It cannot always tell diffuse regressors that are nearly collinear from those that are exactly so.
    """
    if isinstance(model, Forecaster):  # its variances may be tiny beside its level
        return True
    is_regression = not isinstance(model, Additive) or model._input_dim != 0
    if is_regression and len(getattr(model, "_diffuse_states", ())) > 1:
        return True
    return is_wide(model, np.float32) and not isinstance(method, SquareRoot)


def where_valid(job: Job, flags: Flags) -> Job:
    """Its other series are not `ok`."""
    return changed(job, valid=flags if job.valid is None else job.valid & flags)


def stably(run: Callable[[Job], Out], job: Job, succeeded: Callable[[Out], AnyArray]) -> Out:
    """`run(job)`, and on square roots for the series that fail.

    Inside `jit` they stay failed, since a second form would double every program's time to compile.
    """
    out, stable = run(job), job.method._stable_form(job.model)
    if stable is None or not checks.is_concrete(ok := succeeded(out)):
        return out
    return retried(_or_invalid(ok, job), out, lambda: run(changed(job, method=stable)))


def _in_float64(run: Callable[[Job], Out], job: Job, succeeded: Callable[[Out], AnyArray]) -> Out:
    if not is_wide(job.model, np.float64) or not (stable := job.method._stable_form(job.model)):
        return stably(run, job, succeeded)
    out = run(changed(job, method=stable))
    if not checks.is_concrete(ok := succeeded(out)):
        return out
    # Covariances do better for states that are measured one by one, under the widest priors.
    return retried(ok, out, lambda: run(job))


def _or_invalid(ok: Flags, job: Job) -> Flags:
    """More digits are no help to parameters that are not a model."""
    if job.valid is None:
        return ok
    xp = checks.array_module((ok, job.valid))
    return xp.asarray(ok) | ~xp.asarray(job.valid)


def retried(ok: Flags, out: Tree, again: Callable[[], Tree]) -> Tree:
    """`out`, with what `again` gives for the series that are not `ok`. It runs only if there are any."""
    if checks.is_concrete(ok):
        return out if np.asarray(ok).all() else merged(ok, out, again())
    # A caller's `vmap` gets one flag for all its entries, so that the branch stays a branch.
    return lax.cond(unvmap_any(~ok), lambda: merged(ok, out, again()), lambda: out)


@jax.jit
def merged(ok: ArrayLike, first: Tree, second: Tree) -> Tree:
    """`first` where `ok`, which has their batch axes, and `second` elsewhere."""
    ok = jnp.asarray(ok)

    def choose(new: Array, old: Array) -> Array:
        flags = lax.expand_dims(ok, range(ok.ndim, new.ndim))
        return jnp.where(flags, new, old.astype(new.dtype))

    return jax.tree.map(choose, first, second)
