"""Fitting again, in float64 or on square roots, where the first form proves to lose its digits."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._contracts.method import Method
from .._linear.conditioning import is_wide
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import changed
from .._pytrees.precision import has_float64, in_float64, widened
from .._tables.arrays import Observations
from .._verbs.planner import needs_float64
from .._verbs.resolution import is_resolved
from .fitter import Problem, Status
from .result import Fit

Pose: TypeAlias = Callable[[Observations, Method | None], Problem]
Solve: TypeAlias = Callable[[Problem], tuple[Fit, AnyArray]]
"""Also says for each fit whether the likelihood failed at some trial."""

_OF_A_DEVIATION = 1e-4
"""Rounding makes the likelihood rough, and so stops a search, long before it harms a filter."""


def with_enough_digits(pose: Pose, solve: Solve, y: Observations, inference: Method | None) -> Fit:
    """The start's noise says little, so it is the fitted model that is judged."""
    problem = pose(y, inference)
    is_single = problem.series.y.dtype == np.float32
    can_widen = is_single and has_float64()

    def in_double() -> Fit:
        return in_float64(lambda: with_enough_digits(pose, solve, widened(y), inference))

    if can_widen and needs_float64(problem.inference, problem.space.model(problem.space.start())):
        return in_double()
    fit, met_nan = solve(problem)
    if not checks.is_concrete(fit.loglik):
        return _unless_coarse(fit, problem) if is_single else fit
    status = np.asarray(fit._status)
    failed = (np.asarray(met_nan) & (status != Status.CONVERGED)) | (status == Status.BAD_START)
    stable = problem.inference._stable_form(fit.model)
    if is_single:
        is_coarse = not is_resolved(fit.model, problem.series.y, _OF_A_DEVIATION).all()
        # Predictions that are as good as the data's rounding look like a likelihood with no maximum.
        stopped = (failed | (status == Status.UNBOUNDED)).any() and not problem.inference.random
        if can_widen and (is_coarse or stopped or needs_float64(problem.inference, fit.model)):
            return in_double()
        return _unless_coarse(fit, problem) if is_coarse else fit
    # A wide prior may be what stopped the search, before it was wide beside the fitted noise.
    is_lossy = is_wide(fit.model, np.float32 if failed.any() else np.float64)
    if stable is None or not is_lossy or (status == Status.UNBOUNDED).all():
        return fit
    return solve(pose(y, stable))[0]


def _unless_coarse(fit: Fit, problem: Problem) -> Fit:
    """No fit has converged that float32 cannot resolve."""
    resolved = is_resolved(fit.model, problem.series.y)
    resolved = resolved if fit.loglik.ndim else resolved.all()
    xp = checks.array_module((resolved, fit._status))
    status = xp.where(resolved, fit._status, np.int32(Status.TOO_COARSE))
    return changed(fit, converged=fit.converged & resolved, _status=status)
