"""Whether parameters that no constructor has seen, such as traced or edited ones, are a model.

The tolerances are wider than the constructors', to leave room for float32 and finite differences.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from .._contracts.cross_cov import has_cross_cov, joint_noise
from .._contracts.estimates import Outcome
from .._contracts.model import Model
from .._engine import has_gpu_kernels, package_settings
from .._numerics.algebra import pivots
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.memo import remembered, was_checked
from .._pytrees.parameters import Kind, leaves, parts
from .._runtime.batching import Batched, map_batch

_VALID = np.ones((), bool)
_SLACK = 1e-3
_LEAST_VARIANCE = 3e-3
"""Relative to the largest entry. With the slack, it passes what float32 rounds a zero to."""


def validity(model: Model) -> Bool[Array, "*batch"]:
    if was_checked(model):
        return cast(Array, _VALID)
    return _validity(model)


@remembered
def _validity(model: Model) -> Bool[Array, "*batch"]:
    """Concrete values are checked on the host, so that the compiled program is the same for all."""
    model._check_shapes()
    if 0 in model.batch_shape:
        raise ValueError(f"model is empty: its batch shape is {model.batch_shape}")
    arrays: list[tuple[AnyArray, Kind, tuple[int, ...]]] = [
        (x.value, x.kind, x.batch_shape) for x in leaves(model) if x.axes is not None
    ]
    for _, part in parts(model):
        if isinstance(part, Model) and has_cross_cov(part):
            joint = joint_noise(part)
            arrays.append((joint, "cov", joint.shape[:-3]))
    valid = np.ones(model.batch_shape, bool)
    for values, kind, batch in arrays:
        if kind in ("cov", "stochastic", *checks.RANGES):
            concrete = checks.is_concrete(values)
            with np.errstate(all="ignore"), package_settings():
                flags = _holds(np.asarray(values), kind) if concrete else _traced(values, kind)
                valid = valid & flags.reshape(*batch, -1).all(axis=-1)
    return valid  # pyright: ignore[reportReturnType]


def judged(outcome: Outcome, valid: Array | None) -> Outcome:
    if valid is None:
        return outcome
    loglik = None if outcome.loglik is None else jnp.where(valid, outcome.loglik, jnp.nan)
    return outcome._replace(ok=outcome.ok & valid, loglik=loglik)


def _holds(values: AnyArray, kind: Kind) -> AnyArray:
    xp = np if isinstance(values, np.ndarray) else jnp
    if kind in checks.RANGES:
        return checks.RANGES[kind][0](values)
    if kind == "stochastic":
        return (values.min(axis=-1) >= -1e-6) & (abs(values.sum(axis=-1) - 1) <= _SLACK)
    if values.shape[-1] == 1:
        return values >= 0
    variance = abs(xp.diagonal(values, axis1=-2, axis2=-1))
    variance = xp.maximum(variance, _LEAST_VARIANCE * abs(values).max(axis=(-2, -1))[..., None])
    unit = xp.sqrt(xp.where(variance > 0, variance, 1))
    scaled = values / unit[..., None] / unit[..., None, :]
    # NaN fails here too.
    is_symmetric = (abs(scaled - scaled.swapaxes(-1, -2)) <= _SLACK).all(axis=(-2, -1))
    lifted = xp.nan_to_num(scaled) + _SLACK * xp.eye(values.shape[-1], dtype=values.dtype)
    if xp is np:
        return is_symmetric & (checks.least_eigenvalue(np.asarray(lifted)) > 0)
    definite = jnp.vectorize(lambda x: pivots(x, unroll=False).used.all(), signature="(n,n)->()")
    return is_symmetric & definite(lifted)


_compiled = jax.jit(_holds, static_argnums=1)


def _traced(values: AnyArray, kind: Kind) -> Array:
    values = lax.stop_gradient(values)
    if kind == "cov" and values.shape[-1] > 1 and has_gpu_kernels():  # else 20 launches
        return map_batch(lambda one: _compiled(one, kind), Batched(values, values.ndim - 2))
    return _compiled(values, kind)
