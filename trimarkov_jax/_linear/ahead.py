"""The steps of a forecast. They observe nothing, so they need only the state at the end of the data."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._contracts.estimates import Estimates, present
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import symmetric
from .._numerics.gaussian import Gaussian, predict
from .._pytrees.parameters import TimeVarying, changed, first_steps, varying_values, with_step
from .method import signal
from .system import LinearModel

Tree = TypeVar("Tree")


def before_the_horizon(model: Tree, series: Series) -> tuple[Tree, Series]:
    """Less the steps that a forecast has added."""
    steps = series.steps - series.horizon
    inputs = None if series.inputs is None else series.inputs[:steps]
    return first_steps(model, steps), changed(series, y=series.y[:steps], inputs=inputs, horizon=0)


def after_the_end(model: Tree, series: Series) -> tuple[Tree, Series]:
    """Only the steps of the forecast."""
    model, inputs = over_time(
        lambda x: lax.dynamic_slice_in_dim(x, series.end, series.horizon), model, series.inputs
    )
    return model, Series.to_draw(series.horizon, inputs)


def over_time(
    fn: Callable[[Array], Array], model: Tree, inputs: Array | None
) -> tuple[Tree, Array | None]:
    """`fn` of every array of one series that has an entry for each step."""
    values, inputs = jax.tree.map(fn, (varying_values(model), inputs))
    return with_step(model, [cast(Array, TimeVarying(x)) for x in values]), inputs


def predictions(model: LinearModel, series: Series, start: Gaussian) -> Estimates[None]:
    """What a filter reports at these steps, from the prediction of the first. There is no `cross_cov`."""

    def step(
        model: LinearModel, state: Gaussian, y: Observation, _: None
    ) -> tuple[Gaussian, Estimates[None]]:
        move, measure = model._system(y.input)[:2]
        own = model._moments(state) | signal(model, measure, state, None)
        return predict(state, move), own | Estimates(
            predicted_mean=own.mean,
            predicted_cov=own.cov,
            observation_mean=own.signal_mean,
            observation_cov=present(own.signal_cov) + symmetric(measure.cov),
            step_loglik=jnp.zeros((), state.mean.dtype),
        )

    return sweep(step, start, model, series)[1]


def are_finite(steps: Estimates) -> Array:
    """An unstable model can overflow, and then it does so by the last step."""
    last = (steps.mean, steps.cov, steps.observation_mean, steps.observation_cov)
    return jnp.isfinite(sum(present(x)[-1].sum() for x in last))
