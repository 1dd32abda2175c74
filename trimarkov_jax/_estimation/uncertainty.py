"""Standard errors from the curvature of the log-likelihood, and the directions that have none."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray, PyTree

from .._numerics.algebra import inverse_where, safe_sqrt
from .._pytrees.parameters import changed
from .constraints import Real, Stochastic, coordinate_count, is_constraint, listed
from .fitter import Problem
from .gradient import objective
from .space import Params


class Uncertainty(NamedTuple):
    """Both are shaped like the parameters."""

    stderr: Params
    at_edge: Params


def uncertainty(problem: Problem, params: Params, key: PRNGKeyArray) -> Uncertainty:
    """The delta method on the observed information. An entry that the data leave open gets inf."""
    start = problem.space.constraints()
    problem = changed(problem, space=problem.space.at(params))
    constraints = problem.space.constraints()
    theta = jnp.zeros(coordinate_count(constraints), problem.series.y.dtype)
    gradient = jax.grad(lambda x: objective(problem, x, 0.0, key)[0])
    slopes, hessian = lax.map(
        lambda e: jax.jvp(gradient, (theta,), (e,)), jnp.eye(len(theta), dtype=theta.dtype)
    )
    hessian = jnp.nan_to_num(0.5 * (hessian + hessian.T), nan=0, posinf=0, neginf=0)

    # The other coordinates are relative changes, so a tiny curvature means a flat likelihood.
    least = jnp.concatenate(
        [
            jnp.full(len(c.free), 0 if isinstance(c, Real) else 1e-5, theta.dtype)
            for c in listed(constraints)
        ]
    )
    curved = jnp.diagonal(hessian) > jnp.maximum(least, 1e-12)
    unit = safe_sqrt(inverse_where(curved, jnp.diagonal(hessian)))
    values, vectors = jnp.linalg.eigh(hessian * unit * unit[:, None] + jnp.diag(1.0 - curved))
    # Off the exact optimum, a flat direction shows a curvature of the order of the gradient.
    noise = jnp.linalg.norm(jnp.nan_to_num(slopes[0]) * unit)
    known = values > jnp.clip(3 * noise, 10 * jnp.finfo(theta.dtype).eps ** 0.5, 1e-2)

    arrays = eqx.filter(params, eqx.is_inexact_array)
    jacobian = jax.jacfwd(
        lambda x: ravel_pytree(eqx.filter(problem.space.decode(x), eqx.is_inexact_array))[0]
    )(theta)
    loadings = ((jacobian * unit) @ vectors) ** 2
    variance = loadings @ inverse_where(known, values)
    is_open = (loadings @ ~known > 1e-4 * loadings.sum(axis=1)) | (
        jacobian**2 @ ~curved > 1e-4 * variance
    )
    stderr = ravel_pytree(arrays)[1](jnp.where(is_open, jnp.inf, jnp.sqrt(variance)))
    return Uncertainty(stderr, _at_edge(start, params, stderr))


def _at_edge(start: PyTree, params: Params, stderr: Params) -> Params:
    def one(constraint: object, value: Array, error: Array) -> Array | None:
        if not is_constraint(constraint):
            return None
        if isinstance(constraint, Stochastic):
            return (constraint.value > 0) & (value < 1e-6)
        return (
            (constraint.scales & (constraint.value > 0))
            & (value < 1e-6 * constraint.value)
            & ~(error < value)
        )

    return jax.tree.map(one, start, params, stderr, is_leaf=lambda x: x is None or is_constraint(x))
