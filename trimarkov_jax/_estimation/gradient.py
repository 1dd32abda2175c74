"""Fitting by the gradient of the likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import PRNGKeyArray

from .._numerics.control import choose
from .._runtime.batching import batch_shape
from .fitter import Fitter, Problem, Progress, Status
from .space import Params


def objective(
    problem: Problem, theta: Array, log_scale: Array | float, key: PRNGKeyArray, weight: float = 1
) -> tuple[Array, Params]:
    """The negative log-posterior, and the arrays of the parameters."""
    params = problem.space.decode(theta, log_scale)
    value = weight * problem.loglik(params, key) + problem.prior(params)
    return -value, eqx.filter(params, eqx.is_array)


OptimiserState = tuple[Array, optax.OptState, PRNGKeyArray]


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
        return theta, self.transformation.init(theta), key

    def _move(
        self, problem: Problem, progress: Progress, state: OptimiserState
    ) -> tuple[Progress, OptimiserState]:
        theta, memory, key = state
        key, for_batch, for_filter = jax.random.split(key, 3)
        part, weight, count = problem, 1.0, jnp.maximum(problem.count(), 1)
        if self.batch_size:
            size = len(problem.series.y)
            part = problem.subset(
                jax.random.choice(for_batch, size, (self.batch_size,), replace=False)
            )
            weight = size / self.batch_size

        def mean(theta: Array) -> tuple[Array, Params]:
            value, params = objective(part, theta, 0.0, for_filter, weight)
            return value / count, params

        (value, params), gradient = jax.value_and_grad(mean, has_aux=True)(theta)
        valid = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        exact = not (self.batch_size or problem.inference.random)
        total, first = -value * count, progress.steps < 0
        progress = choose(
            valid,
            progress.record(params, total, total > progress.objective if exact else True),
            progress,
        )
        progress = progress._replace(met_nan=~valid).stop(
            ~valid, jnp.where(first, Status.BAD_START, Status.STALLED)
        )
        progress = progress.stop(exact & (count * gradient @ gradient < 1e-6), Status.CONVERGED)
        extra = {"value": value, "grad": gradient, "value_fn": lambda theta: mean(theta)[0]}
        updates, memory = optax.with_extra_args_support(self.transformation).update(
            gradient, memory, theta, **extra
        )
        return progress, (jnp.asarray(optax.apply_updates(theta, updates)), memory, key)
