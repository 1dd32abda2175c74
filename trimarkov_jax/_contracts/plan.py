"""What a family's planner is told about a call, a rough price of it, and the attempts that answer.

The price rests on sizes alone, so that choices are repeatable. A unit of work is about 10 ns on a CPU:
the time that a small filter takes for each value of a step.
"""

from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from .._engine import has_gpu_kernels
from .method import Method
from .model import Model
from .series import Series

Purpose: TypeAlias = Literal[
    "loglik", "filter", "forecast", "smooth", "fit", "em", "study", "stream", "other"
]
WORK_OF_COMPILING = 2**26
"""Of one filter."""

_MAX_KERNEL_STATES = 8


class Form(Protocol):
    """Known zeros of a model, which shorten a method's steps. It must be hashable."""

    def applied(self, model: Model) -> Model: ...


class Facts(NamedTuple):
    """All that the choice of a route may depend on. No earlier call is among it.

    Attributes:
        keep: the fields that the caller named, if any.
        complete: whether y has no gaps, or None if it is traced.
        dtype: the floating type of the attempts that are asked for.
        is_eager: whether no transformation is tracing the caller.
        on_cpu: whether the device skips a branch that no series takes.
        form: for a fit, the zeros that no step of the optimiser can change.
    """

    purpose: Purpose
    method: Method
    model: Model
    series: Series
    keep: tuple[str, ...] | None
    complete: bool | None
    dtype: np.dtype
    is_eager: bool
    on_cpu: bool
    form: Form | None = None

    @property
    def is_fit(self) -> bool:
        return self.purpose in ("fit", "em")


class Attempt(NamedTuple):
    """One way to compute a call. It is run if the attempts before it leave a series not `ok`.

    Attributes:
        method: the algorithm.
        reason: why it was chosen.
        form: the zeros of the model that it uses.
        is_shortcut: whether it may fail on a valid series, which a later attempt then takes.
        guarded: whether its steps repair rounding. Without guards they give NaN instead.
        complete: whether it is compiled for data with no gaps.
        dtype: the floating type.
        in_trace: whether it is compiled inside a caller's `jit` or `vmap` too.
        padded: whether it runs at the plan's padded size.
    """

    method: Method
    reason: str
    form: Form | None = None
    is_shortcut: bool = False
    guarded: bool = True
    complete: bool = False
    dtype: np.dtype = np.dtype(np.float64)
    in_trace: bool = True
    padded: bool = False

    @staticmethod
    def as_given(method: Method) -> "Attempt":
        return Attempt(method, "It is the method of the call.")

    def shortcut(self, method: Method, reason: str) -> "Attempt":
        """Another method, to try before this one."""
        return self._replace(method=method, reason=reason, is_shortcut=True)


def in_form(model: Model, form: Form | None) -> Model:
    return model if form is None else form.applied(model)


def width(model: Model, observations: int) -> int:
    """The values of a step."""
    return getattr(model, "state_dim", 1) + observations


def runs_as_kernel(model: Model) -> bool:
    """Whether its loops are likely to be GPU kernels, where a branch is cheap and nothing is shared."""
    return has_gpu_kernels() and getattr(model, "state_dim", 1) <= _MAX_KERNEL_STATES


def work_of_a_step(model: Model, observations: int, shares_covariances: bool = False) -> int:
    """For one series. Fitted to the sizes and the hidden chains of benchmarks/results.md."""
    states = getattr(model, "state_dim", 0)
    regimes = getattr(getattr(model, "chain", None), "regime_count", 1)
    products = 4 + states + (0 if shares_covariances else states**2 // 4)
    own = width(model, observations) * max(products, 12) // 12
    return own * (regimes if states else 1) + regimes * (regimes + 10) // 24
