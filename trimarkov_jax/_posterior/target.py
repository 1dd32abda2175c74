"""The posterior density of one fit, in unconstrained coordinates."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._estimation import constraints as c
from .._estimation.fitter import Problem
from .._estimation.space import Params
from .._pytrees.module import Module
from . import priors
from .charts import chart, inside
from .priors import Prior

_FAR = 30


class Target(Module):
    """With a prior for each constraint, in their order. `Problem.log_prior` is added to them."""

    centres: list[Array]
    priors: list[Prior]

    @staticmethod
    def around(problem: Problem, mode: Params | None, given: Sequence[Prior | None]) -> "Target":
        """Without a `mode`, around the start."""
        tree = problem.space.constraints()
        constraints = c.listed(tree)
        y, has_link = problem.series.y, problem.space.model(problem.space.start())._has_link
        if mode is None:
            fitted = [own.value for own in constraints]
            largest = priors.growth_of(constraints, [jnp.ones_like(x) for x in fitted])
            growth = jnp.maximum(1, (1 if has_link else jnp.nanvar(y)) * largest)
        else:
            fitted = values_of_constraints(tree, mode)
            growth = priors.growth_of(constraints, fitted)
            # A mode at or near zero says nothing of the scale, and must not narrow the priors.
            least = priors.least_growth(constraints, y, has_link)
            near = jnp.fmax(growth, jnp.minimum(least, 1))
            fitted = [inside(own, x, near) for own, x in zip(constraints, fitted, strict=True)]
            growth = jnp.fmax(growth, least)
        chosen = [
            priors.default(own, x, growth) if prior is None else prior
            for own, x, prior in zip(constraints, fitted, given, strict=True)
        ]
        return Target(fitted, chosen)

    def values(self, problem: Problem, z: Float[Array, " size"]) -> tuple[Params, Array]:
        """The parameters, and the log-density of their priors in these coordinates."""
        tree = problem.space.constraints()
        constraints, total, found = c.listed(tree), jnp.zeros((), z.dtype), []
        pieces = jnp.split(z, np.cumsum([len(own.free) for own in constraints])[:-1])
        for own, centre, prior, piece in zip(
            constraints, self.centres, self.priors, pieces, strict=True
        ):
            value = centre
            if own.free:
                value, slope = chart(own._restart(centre), piece)
                total += slope + prior.log_density(own, value)
            found.append(value.astype(centre.dtype))
        values = iter(found)
        return jax.tree.map(
            lambda x: next(values) if c.is_constraint(x) else x, tree, is_leaf=c.is_constraint
        ), total

    def log_density(self, problem: Problem, z: Array, key: PRNGKeyArray) -> Float[Array, ""]:
        params, prior = self.values(problem, z)
        total = prior + problem.prior(params) + problem.loglik(params, key)
        return jnp.where(jnp.isnan(total), -jnp.inf, total).astype(z.dtype)

    def plateaus(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, " size"]:
        """For each coordinate, the log-density far along it less that at the centre, or -inf if it falls.

        Where it does not, the posterior has no finite mass.
        """
        own = [isinstance(x, c.Real) for x in c.listed(problem.space.constraints()) for _ in x.free]
        dtype = problem.series.y.dtype
        far = _FAR * (1 if dtype == np.float64 else 0.3)
        reach = np.where(own, np.array([[1e3], [1e4]]), np.array([[far / 2], [far]]))
        points = np.stack([sign * x[:, None] * np.eye(len(own)) for sign in (-1, 1) for x in reach])
        centre = np.zeros((1, len(own)))
        points = np.concatenate([points.reshape(-1, len(own)), centre]).astype(dtype)
        found = lax.map(lambda z: self.log_density(problem, z, key), jnp.asarray(points))
        near, farther = (found[:-1] - found[-1]).reshape(2, 2, -1).swapaxes(0, 1)
        return jnp.where(farther > near - 0.5, farther, -jnp.inf).max(axis=0)


def values_of_constraints(tree: PyTree, params: Params) -> list[Array]:
    nodes, structure = jax.tree.flatten(tree, c.is_constraint)
    pairs = zip(nodes, structure.flatten_up_to(params), strict=True)
    return [x for node, x in pairs if c.is_constraint(node)]
