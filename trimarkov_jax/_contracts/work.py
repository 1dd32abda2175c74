"""A rough price of a call, from its sizes alone, so that choices which rest on it are repeatable.

A unit is about 10 ns on a CPU: the time that a small filter takes for each value of a step.
"""

from .._engine import has_gpu_kernels
from .model import Model

WORK_OF_COMPILING = 2**26
"""Of one filter."""

_MAX_KERNEL_STATES = 8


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
