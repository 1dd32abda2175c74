"""How each state of a linear model starts: from a given prior, diffuse or stationary."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics.algebra import stationary_law
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.sparse import dense
from .._pytrees import checks
from .._pytrees.parameters import Parameter, TimeVarying, values_of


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


def check_stationary(
    transition: Array | TimeVarying, flags: np.ndarray, continuous: bool = False
) -> None:
    """If `continuous`, the matrix is a drift."""
    matrix = np.asarray(values_of(transition), float)
    rows = (matrix[..., 0, :, :] if isinstance(transition, TimeVarying) else matrix)[..., flags, :]
    if (bad := rows[..., ~flags].any(axis=(-2, -1))).any():
        raise ValueError(
            "stationary states must not depend on the others, but "
            f"{'drift' if continuous else 'transition'} links them" + checks.first_index(bad)
        )
    values = np.linalg.eigvals(rows[..., flags])
    radius, growth = abs(values).max(axis=-1), values.real.max(axis=-1)
    if continuous and (bad := growth >= -1e-14 * radius).any():
        raise ValueError(
            f"stationary states need a stable drift, but theirs has an eigenvalue with real part "
            f"{growth[bad][0]:.6g}{checks.first_index(bad)}; make such states diffuse"
        )
    if not continuous and (bad := radius >= 1 - 1e-10).any():
        raise ValueError(
            f"stationary states need a stable transition, but theirs has an eigenvalue of size "
            f"{radius[bad][0]:.6g}{checks.first_index(bad)}; make such states diffuse"
        )


def with_stationary_law(prior: Gaussian, move: Affine, flags: np.ndarray) -> Gaussian:
    """NaN where `check_stationary` would refuse."""
    own, rest = (jnp.eye(len(flags), dtype=prior.cov.dtype)[x] for x in (flags, ~flags))
    rows = own @ dense(move.matrix)
    mean, cov = stationary_law(rows @ own.T, own @ move.offset, own @ move.cov @ own.T)
    mean = jnp.where((rows @ rest.T == 0).all(), mean @ own, jnp.nan)
    return Gaussian(
        prior.mean * ~flags + mean, prior.cov * np.outer(~flags, ~flags) + own.T @ cov @ own
    )
