"""From a checked call to its plan: the family's routes, in the floating types that the call needs.

Nothing here has a memory, so the same call always gets the same plan.
"""

import numpy as np

from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.plan import Attempt, Facts, Form, Purpose
from .._contracts.series import Series
from .._engine import engine_name, is_eager, is_on_cpu
from .._linear.conditioning import is_wide
from .._linear.square_root import SquareRoot
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import leaves
from .._pytrees.precision import has_float64
from .dispatch import routes
from .execute import Plan
from .job import Job, common_type
from .keep import Keep
from .padding import Padding, is_movable
from .pieces import Pieces
from .resolution import is_resolved

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_ONE_STEP = Series.blank((), 1)


def plan_of(
    job: Job, purpose: Purpose, keep: Keep = None, pads: bool = False, cuts: bool = False
) -> Plan:
    """With `cuts`, every array of the result starts with the batch axes.

    With `pads` that holds too, and any next axis has an entry for each step.
    """
    facts, resolved = _facts(job, purpose, keep), None
    if facts.dtype == _DOUBLE or purpose == "study":  # a study keeps the type of its draws
        attempts = _in_one_type(facts)
    else:
        attempts, resolved = _from_float32(facts)
    pieces = _pieces(job) if pads or cuts else None
    padding = _padding(job, by_series=pieces is None) if pads else None
    if padding is not None:
        attempts = _with_padding(attempts, padding)
    by_chance = resolved is not None and _must_not_rerun(job.method, job.model)
    return Plan(tuple(attempts), engine_name(), padding, resolved, by_chance, pieces)


def plan_of_a_fit(job: Job, smooths: bool, form: Form | None) -> Plan:
    """The method whose likelihood is maximised, after a shortcut to it if there is one.

    It is the fitted model that shows whether more digits are needed, which `digits.py` judges.
    """
    facts = _facts(job, "em" if smooths else "fit", None)._replace(form=form)
    first, *rest = (x._replace(dtype=facts.dtype) for x in routes(facts))
    return Plan((first, *rest) if first.is_shortcut else (first,), engine_name())


def form_of_a_stream(method: Method, model: Model) -> Form | None:
    facts = Facts("stream", method, model, _ONE_STEP, None, True, _DOUBLE, False, is_on_cpu())
    return routes(facts)[0].form


def with_enough_range(method: Method, model: Model, dtype: np.dtype) -> Method:
    """The method, or under a very wide prior its form on square roots."""
    return (method._stable_form(model) or method) if is_wide(model, dtype) else method


def needs_float64(method: Method, model: Model) -> bool:
    """Whether float32 is too little for the model, whatever the data."""
    return model._needs_float64 or (is_wide(model, _SINGLE) and not isinstance(method, SquareRoot))


def _facts(job: Job, purpose: Purpose, keep: Keep) -> Facts:
    complete = None if job.complete is None else bool(job.complete)
    dtype, where = common_type(job.model, job.series), (is_eager(), is_on_cpu())
    return Facts(purpose, job.method, job.model, job.series, keep, complete, dtype, *where)


def _routes(facts: Facts, reason: str | None = None) -> list[Attempt]:
    first, *rest = (x._replace(dtype=facts.dtype) for x in routes(facts))
    return [first._replace(reason=reason or first.reason), *rest]


def _in_one_type(facts: Facts) -> list[Attempt]:
    """The method's routes and its form on square roots.

    Inside `jit` the second form is left out, since it would double every program's time to compile.
    """
    first, stable = _routes(facts), facts.method._stable_form(facts.model)
    if stable is None:
        return first
    factored = facts._replace(method=stable)
    if facts.dtype == _DOUBLE and facts.purpose != "study" and is_wide(facts.model, _DOUBLE):
        reason = "Covariances do better for states that are measured one by one."
        last = first[-1]._replace(reason=reason, in_trace=False)
        first = _routes(factored, "The prior is so wide that covariances would lose their digits.")
        return first if first[1:] else [*first, last]
    last = _routes(factored, "Square roots keep twice the digits.")[0]
    return [*first, last._replace(in_trace=False)]


def _from_float32(facts: Facts) -> tuple[list[Attempt], AnyArray | np.bool_ | None]:
    """Also gives the flags of the series that float32 resolves, unless it is known to resolve all."""
    method, model, y = facts.method, facts.model, facts.series.y
    flags = is_resolved(model, y)
    resolved = None if checks.is_concrete(flags) and flags.all() else flags
    if not has_float64():
        return _in_one_type(facts), resolved
    double = _in_one_type(facts._replace(dtype=_DOUBLE))

    def because(reason: str) -> list[Attempt]:
        return [double[0]._replace(reason=f"{reason} {double[0].reason}"), *double[1:]]

    if (resolved is not None and checks.is_concrete(resolved)) or needs_float64(method, model):
        return because("Float32 is too coarse for this model or these data."), None
    single = _routes(facts)
    if resolved is not None:  # traced: each type is compiled whether it runs or not, so only once
        traced = [x for x in double if x.in_trace]
        single, double = single[:1], double[len(traced) - 1 :]
    elif _must_not_rerun(method, model):
        return single, None
    double = [x for x in double if not x.is_shortcut]
    return single + because("Float32 may lose its digits."), resolved


def _must_not_rerun(method: Method, model: Model) -> bool:
    """Whether a failure must stand. Drawing again would bias a particle filter's likelihood."""
    return method.random and method._stable_form(model) is None


def _with_padding(attempts: list[Attempt], padding: Padding) -> list[Attempt]:
    """Up to the usual attempt. A series that fails then is tried at its own size before all else."""
    last = next(i for i, x in enumerate(attempts) if not x.is_shortcut)
    padded, rest = [x._replace(padded=True) for x in attempts[: last + 1]], attempts[last + 1 :]
    if not padding.steps or (rest and rest[0].dtype != attempts[last].dtype):
        return padded + rest
    reason = "It is not padded, since an unstable model can overflow in the padding."
    return [*padded, attempts[last]._replace(reason=reason), *rest]


def _pieces(job: Job) -> Pieces | None:
    if job.mesh is not None or not is_eager():
        return None
    pieces = Pieces.of(job.model, job.series, job.method, bool(job.complete))
    return pieces if pieces and is_movable(job) else None


def _padding(job: Job, by_series: bool) -> Padding | None:
    if job.mesh is not None:
        return None
    if (padding := Padding.of(job.method, job.model, job.series, by_series=by_series)) is None:
        return None
    needed = job.series.steps + job.series.horizon
    return None if any(x.varying and x.steps < needed for x in leaves(job.model)) else padding
