"""The most probable path of a continuous state."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._contracts.estimates import Outcome, present
from .._contracts.method import Method, smooth_series
from .._contracts.model import Model
from .._contracts.series import Series
from .._linear.system import LinearModel
from .._nonlinear.conditional import Conditional
from .._nonlinear.filter import Approximate
from .._nonlinear.mode import most_probable_path
from .._particle.best_path import best_particles
from .._particle.filter import Bootstrap
from .._particle.state_space import UserModel
from .._runtime.compiled import Compiled
from .attempts import with_structure
from .job import Job
from .safeguards import safeguarded


def has_mode(model: object) -> bool:
    return isinstance(model, LinearModel | Conditional | UserModel)


def modes(job: Job, criterion: str) -> PyTree:
    model, method = job.model, job.method
    if criterion == "mpm" and not isinstance(model, LinearModel):
        raise ValueError(
            "criterion='mpm' needs regimes or a linear model; tm.smooth gives the means"
        )
    if isinstance(model, Conditional) and not isinstance(method, Bootstrap):
        if not isinstance(method, Approximate):
            raise ValueError(
                f"method {type(method).__name__} cannot decode; use Extended or Bootstrap"
            )
        if not model._is_additive:
            raise ValueError(
                "model: the search for its most probable path needs additive noise; if its move has "
                "a density, give method=tm.Bootstrap()"
            )
    return safeguarded(lambda job: _modes(with_structure(job)), job, lambda out: out[1])[0]


@Compiled
def _modes(job: Job) -> tuple[PyTree, Array]:
    def task(method: Method, model: Model, series: Series) -> tuple[PyTree, Outcome]:
        if isinstance(method, Bootstrap):
            path, ok = best_particles(method, model, series)
        elif isinstance(model, Conditional):
            path, ok = most_probable_path(method, model, series)
        else:  # a Gaussian's mode is its mean
            steps, outcome = smooth_series(method, model, series)
            path, ok = present(steps.mean), outcome.ok
        return _where(jnp.arange(series.steps) < series.end, path), Outcome(ok)

    path, outcome = job.run(task)
    return _where(outcome.ok, path), outcome.ok


def _where(flags: Array, path: PyTree) -> PyTree:
    """NaN elsewhere, or in an array of integers -1."""

    def one(x: Array) -> Array:
        own = jnp.expand_dims(flags, range(flags.ndim, x.ndim))
        return jnp.where(own, x, jnp.nan if x.dtype.kind == "f" else -1)

    return jax.tree.map(one, path)
