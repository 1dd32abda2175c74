"""Fitting by the gradient of the likelihood."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray, PyTree

from .._numerics.control import choose
from .._runtime.batching import batch_shape
from .constraints import is_constraint, listed
from .fitter import Fitter, Problem, Progress, Status
from .space import Params


def objective(
    problem: Problem, theta: Array, log_scale: Array | float, key: PRNGKeyArray, weight: float = 1
) -> tuple[Array, Params]:
    """The negative log-posterior, and the arrays of the parameters."""
    params = problem.space.decode(theta, log_scale)
    value = weight * problem.loglik(params, key) + problem.prior(params)
    return -value, eqx.filter(params, eqx.is_array)


OptimiserState = tuple[PyTree, optax.OptState, PRNGKeyArray]


class Optimiser(Fitter[OptimiserState]):
    """Any Optax optimiser, on the mean negative log-likelihood of a step, with optional minibatches."""

    max_steps: int = eqx.field(static=True)
    transformation: optax.GradientTransformation = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)

    def _check(self, problem: Problem) -> None:
        y, model = problem.series.y, problem.space.model(problem.space.start())
        if self.batch_size and (
            len(batch_shape(y=problem.series)) != 1 or model.batch_shape or self.batch_size > len(y)
        ):
            raise ValueError(
                f"batch_size needs one model and at least {self.batch_size} series, on one batch axis"
            )

    def _start(self, problem: Problem, theta: Array, key: PRNGKeyArray) -> OptimiserState:
        tree = _as_tree(problem, theta)
        with warnings.catch_warnings(action="ignore"):  # `lookahead` asks for its own pair
            memory = self.transformation.init(tree)
        if isinstance(memory, optax.LookaheadState):
            tree = optax.LookaheadParams.init_synced(tree)
        return tree, memory, key

    def _move(
        self, problem: Problem, progress: Progress, state: OptimiserState
    ) -> tuple[Progress, OptimiserState]:
        tree, memory, key = state
        key, for_batch, for_filter = jax.random.split(key, 3)
        part, weight, count = problem, 1.0, jnp.maximum(problem.count(), 1)
        if self.batch_size:
            size = len(problem.series.y)
            part = problem.subset(
                jax.random.choice(for_batch, size, (self.batch_size,), replace=False)
            )
            weight = size / self.batch_size

        def mean(tree: PyTree) -> tuple[Array, Params]:
            value, params = objective(part, ravel_pytree(tree)[0], 0.0, for_filter, weight)
            return value / count, params

        moving = tree.fast if isinstance(tree, optax.LookaheadParams) else tree
        (value, params), gradient = jax.value_and_grad(mean, has_aux=True)(moving)
        slope = ravel_pytree(gradient)[0]
        valid = jnp.isfinite(value) & jnp.isfinite(slope).all()
        exact = not (self.batch_size or problem.inference.random)
        total, first = -value * count, progress.steps < 0
        is_best = total > progress.objective if exact else True
        progress = choose(valid, progress.record(params, total, is_best), progress)
        # `apply_if_finite` skips such a draw, until it gives up and the coordinates are spoilt.
        skips = isinstance(memory, optax.ApplyIfFiniteState) and not exact
        failed = ~jnp.isfinite(ravel_pytree(tree)[0]).all() if skips else ~valid
        progress = progress._replace(met_nan=~valid).stop(
            failed, jnp.where(first, Status.BAD_START, Status.STALLED)
        )
        progress = progress.stop(exact & (count * slope @ slope < 1e-6), Status.CONVERGED)
        extra = {"value": value, "grad": gradient, "value_fn": lambda tree: mean(tree)[0]}
        optimiser = optax.with_extra_args_support(self.transformation)
        updates, memory = optimiser.update(gradient, memory, tree, **extra)
        return progress, (optax.apply_updates(tree, updates), memory, key)


def _as_tree(problem: Problem, theta: Array) -> PyTree:
    """The coordinates, laid out as the parameters are, so that Optax's masks and labels apply."""
    constraints = problem.space.constraints()
    parts = iter(jnp.split(theta, np.cumsum([len(c.free) for c in listed(constraints)])))

    def own(node: object) -> Array | None:
        if not is_constraint(node):
            return None
        return next(parts).reshape(node.value.shape if len(node.free) == node.value.size else -1)

    return jax.tree.map(own, constraints, is_leaf=is_constraint)
