"""The arguments that say how each state of a linear model starts."""

from typing import NamedTuple, cast

import numpy as np
from jax.typing import ArrayLike

from .._pytrees.parameters import Parameter


class Beginning(NamedTuple):
    mean: Parameter
    cov: Parameter
    diffuse: tuple[bool, ...]
    stationary: tuple[bool, ...] | None

    @staticmethod
    def of(
        size: int,
        mean: Parameter | None,
        cov: Parameter | None,
        diffuse: object,
        stationary: object,
    ) -> "Beginning":
        if diffuse is False and stationary is None and mean is not None and cov is not None:
            return Beginning(mean, cov, (False,) * size, None)
        flat = _as_flags("diffuse", diffuse, size)
        steady = _as_flags("stationary", False if stationary is None else stationary, size)
        if np.ndim(cast(ArrayLike, stationary)) == 0 and not flat.all():
            steady = steady & ~flat
        if (both := flat & steady).any():
            raise ValueError(f"state {both.argmax()} cannot be both diffuse and stationary")
        if (flat | steady).all():
            mean = [0] * size if mean is None else mean
            cov = [[0] * size] * size if cov is None else cov
        elif mean is None or cov is None:
            raise ValueError(
                "initial_mean and initial_cov are required, unless diffuse=True or stationary=True"
            )
        return Beginning(
            mean, cov, tuple(flat.tolist()), tuple(steady.tolist()) if steady.any() else None
        )


def _as_flags(name: str, given: object, size: int) -> np.ndarray:
    flags = np.asarray(given)
    if flags.dtype != bool or flags.shape not in ((), (size,)):
        raise ValueError(f"{name} must be True, False or {size} such flags, not {given!r}")
    return np.broadcast_to(flags, size)
