"""The Hessian of a particle likelihood, by regressing its noisy gradients on small displacements.

The second derivative of one filter's likelihood is mostly noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from .._pytrees.parameters import changed
from .constraints import coordinate_count
from .fitter import Problem
from .gradient import objective
from .space import Params
from .uncertainty import Curvature, jacobian_of

MOST_PARAMETERS = 30
_MOST_PAIRS, _PAIRS_A_ROUND = 1024, 12
_REACH = 0.6
"""Of a displacement, in standard errors."""

_GOAL, _LIMIT = 0.04, 0.1
"""Relative errors of the standard errors: that at which to stop, and the most that is reported."""


class Sums(NamedTuple):
    """Over pairs of opposite displacements d, with g half the change of the gradient between them."""

    axes: Float[Array, "n n"]
    dd: Float[Array, "n n"]
    gd: Float[Array, "n n"]
    gg: Float[Array, "n n"]
    pairs: Int[Array, ""]
    tried: Int[Array, ""]

    def hessian(self) -> Float[Array, "n n"]:
        slopes = jnp.linalg.solve(self.dd, self.gd.T)
        return 0.5 * (slopes + slopes.T)

    def error(self) -> Float[Array, ""]:
        """The largest of any coordinate's standard error; inf if the point does not look like a maximum."""
        hessian, size = self.hessian(), len(self.dd)
        noise = (self.gg - self.gd @ jnp.linalg.solve(self.dd, self.gd.T)) / (self.pairs - size)
        cov = jnp.linalg.inv(hessian)
        variance = jnp.diag(cov @ noise @ cov) * jnp.diag(cov @ jnp.linalg.solve(self.dd, cov))
        error = (0.5 * jnp.sqrt(abs(variance)) / jnp.diag(cov)).max()
        is_maximum = jnp.isfinite(jnp.linalg.cholesky(hessian)).all()
        return jnp.where(is_maximum & (self.pairs >= 4 * _PAIRS_A_ROUND), error, jnp.inf)


def noisy_curvature(problem: Problem, params: Params, key: PRNGKeyArray) -> Curvature:
    """Its `error` is NaN if the gradients are too noisy to tell."""
    problem = changed(problem, space=problem.space.at(params))
    size, dtype = coordinate_count(problem.space.constraints()), problem.series.y.dtype
    repeats = -(-_PAIRS_A_ROUND // size)

    def gradient(given: tuple[Array, PRNGKeyArray]) -> Array:
        return jax.grad(lambda x: objective(problem, x, 0.0, given[1])[0])(given[0])

    def more(sums: Sums) -> Sums:
        d = jnp.tile(sums.axes.T, (repeats, 1))
        keys = jax.random.split(jax.random.fold_in(key, sums.tried), len(d))
        both = lax.map(gradient, (jnp.concatenate([d, -d]), jnp.concatenate([keys, keys])))
        g = 0.5 * (both[: len(d)] - both[len(d) :])
        used = jnp.isfinite(g).all(axis=1, keepdims=True)
        d, g = jnp.where(used, d, 0), jnp.where(used, g, 0)
        totals = (sums.dd + d.T @ d, sums.gd + g.T @ d, sums.gg + g.T @ g)
        sums = Sums(sums.axes, *totals, sums.pairs + used.sum(dtype=jnp.int32), sums.tried + len(d))
        # The axes grow to their reach by degrees, so that none overshoots it by much.
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(sums.axes.T @ sums.hessian() @ sums.axes))
        axes = sums.axes @ vectors * jnp.clip(_REACH / jnp.sqrt(abs(values)), 0.25, 4)
        axes /= jnp.maximum(jnp.linalg.norm(axes, axis=0), 1)
        return sums._replace(axes=jnp.where(used.all(), axes, 0.7 * sums.axes))

    zero, none = jnp.zeros((size, size), dtype), jnp.int32(0)
    first = Sums(4e-3 * jnp.eye(size, dtype=dtype), zero, zero, zero, none, none)
    sums = lax.while_loop(lambda x: (x.tried < _MOST_PAIRS) & ~(x.error() < _GOAL), more, first)
    error = jnp.where(sums.error() < _LIMIT, 0, jnp.nan).astype(dtype)
    return Curvature(zero[0], sums.hessian(), jacobian_of(problem), error)


def unknown_curvature(problem: Problem, params: Params, key: PRNGKeyArray) -> Curvature:
    """For a likelihood with no gradient."""
    jacobian = jacobian_of(changed(problem, space=problem.space.at(params)))
    identity = jnp.eye(jacobian.shape[1], dtype=jacobian.dtype)
    return Curvature(0 * identity[0], identity, jacobian, jnp.nan * identity[0, 0])
