"""Standard errors from the curvature of the log-likelihood, and the directions that have none."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import changed
from .._pytrees.transfer import on_device
from .constraints import Real, coordinate_count, is_constraint, listed
from .fitter import Problem
from .gradient import objective
from .space import Params

VANISHING, AT_EDGE = 1, 2
"""Marks of `edges_of`. A variance that has all but vanished is at the edge unless its error is smaller."""


class Curvature(NamedTuple):
    """In coordinates that are zero at the fitted values. `jacobian` is that of all those values.

    `error` is that of the Hessian, as a share of its diagonal; NaN if it could not be measured.
    """

    gradient: Float[AnyArray, "*batch n"]
    hessian: Float[AnyArray, "*batch n n"]
    jacobian: Float[AnyArray, "*batch values n"]
    error: Float[AnyArray, "*batch"]


def exact_curvature(problem: Problem, params: Params, key: PRNGKeyArray) -> Curvature:
    problem = changed(problem, space=problem.space.at(params))
    theta = jnp.zeros(coordinate_count(problem.space.constraints()), problem.series.y.dtype)
    gradient = jax.grad(lambda x: objective(problem, x, 0.0, key)[0])
    slopes, hessian = lax.map(
        lambda e: jax.jvp(gradient, (theta,), (e,)), jnp.eye(len(theta), dtype=theta.dtype)
    )
    return Curvature(slopes[0], hessian, jacobian_of(problem), 0 * theta[0])


def jacobian_of(problem: Problem) -> Float[Array, "values n"]:
    """Of the values in the coordinates, where these are zero."""
    theta = jnp.zeros(coordinate_count(problem.space.constraints()), problem.series.y.dtype)
    return jax.jacfwd(
        lambda x: ravel_pytree(eqx.filter(problem.space.decode(x), eqx.is_inexact_array))[0]
    )(theta)


def units(hessian: AnyArray, relative: tuple[bool, ...]) -> AnyArray:
    """The standard error of each coordinate if the others were known; zero for one that is flat."""
    xp = np if isinstance(hessian, np.ndarray) else jnp
    diagonal = xp.diagonal(hessian, 0, -2, -1)
    # For a relative change, a tiny curvature means a flat likelihood.
    curved = diagonal > np.where(relative, 1e-5, 1e-12).astype(hessian.dtype)
    return curved / xp.sqrt(xp.where(curved, diagonal, 1))


def standard_errors(curvature: Curvature, relative: tuple[bool, ...], params: Params) -> Params:
    """The delta method on the observed information. An entry that the data leave open gets inf."""
    xp = checks.array_module(curvature)
    gradient, hessian, jacobian, error = map(xp.asarray, curvature)
    is_unknown = xp.isnan(error)[..., None] & (jacobian != 0).any(axis=-1)
    arrays, structure = jax.tree.flatten(eqx.filter(params, eqx.is_inexact_array))
    hessian = xp.nan_to_num(0.5 * (hessian + hessian.mT), nan=0, posinf=0, neginf=0)
    unit = units(hessian, relative)[..., None, :]
    flat = (unit == 0).astype(unit.dtype)
    values, vectors = xp.linalg.eigh(
        hessian * unit * unit.mT + flat * xp.eye(len(relative), dtype=unit.dtype)
    )
    # Off the exact optimum, a flat direction shows a curvature of the order of the gradient.
    slope = xp.linalg.norm(xp.nan_to_num(gradient) * unit[..., 0, :], axis=-1)
    noise = slope + xp.nan_to_num(error)
    least = xp.clip(3 * noise, 10 * float(jnp.finfo(hessian.dtype).eps) ** 0.5, 1e-2)
    known = (values > least[..., None])[..., None, :]

    loadings = ((jacobian * unit) @ vectors) ** 2
    variance = (loadings * known / xp.where(known, values[..., None, :], 1)).sum(axis=-1)
    is_open = (loadings * ~known).sum(axis=-1) > 1e-4 * loadings.sum(axis=-1)
    is_open |= (jacobian**2 * flat).sum(axis=-1) > 1e-4 * variance
    errors = xp.where(is_unknown, np.nan, xp.where(is_open, np.inf, xp.sqrt(variance)))
    ends = np.cumsum([math.prod(x.shape[errors.ndim - 1 :]) for x in arrays])
    pairs = zip(xp.split(errors, ends[:-1], axis=-1), arrays, strict=True)
    return structure.unflatten([on_device(e.reshape(x.shape), x.dtype) for e, x in pairs])


def relative_coordinates(constraints: PyTree) -> tuple[bool, ...]:
    return tuple(not isinstance(c, Real) for c in listed(constraints) for _ in c.free)


def edges_of(constraints: PyTree, params: Params) -> Params:
    """A mark for each fitted value, or zero."""

    def one(constraint: object, value: Array) -> Array | None:
        if not is_constraint(constraint):
            return None
        vanishes = constraint.scales & (constraint.value > 0) & (value < 1e-6 * constraint.value)
        return VANISHING * vanishes + AT_EDGE * constraint._at_edge(value)

    return jax.tree.map(one, constraints, params, is_leaf=lambda x: x is None or is_constraint(x))
