"""The plan of a call, as `explain` returns it."""

import dataclasses

import numpy as np

from .._contracts.plan import Attempt
from .._pytrees.checks import AnyArray
from .padding import Padding
from .pieces import Pieces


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
