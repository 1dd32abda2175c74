"""States that start in their stationary law."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.algebra import stationary_law
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.sparse import dense
from .._pytrees import checks
from .._pytrees.parameters import TimeVarying, values_of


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
