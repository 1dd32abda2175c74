"""A classical model written as a pairwise one."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._contracts.series import Series
from .._numerics.gaussian import Affine, Gaussian, predict, regress, residual_cov
from .._pytrees import checks
from .._pytrees.parameters import (
    TimeVarying,
    at_time,
    first_steps,
    steps_covered,
    varying_values,
    with_step,
)
from .._runtime.batching import map_batch
from .._runtime.compiled import Compiled
from .._tables.arrays import read_inputs
from .pairwise import Pairwise, Timing
from .system import LinearModel, System


def to_pairwise(model: LinearModel, timing: Timing, inputs: ArrayLike | None) -> Pairwise:
    checks.as_choice("timing", timing, "aligned", "lagged")
    if model._diffuse_states:
        raise ValueError(
            "diffuse states have no pairwise form: give them an initial_cov, "
            "or in a component an initial_variance"
        )
    u = read_inputs(inputs, model._input_dim, None)
    steps = steps_covered(model, u)
    series = Series.blank((), steps, u)
    move, first = _convert(first_steps(model, steps), series, timing)
    matrix, offset, cov = (TimeVarying(x) if steps else x for x in move)
    state_dim = model._state.stop
    return Pairwise(matrix, cov, *first, state_dim, transition_offset=offset, timing=timing)


def aligned_move(now: System, then: Affine) -> Affine:
    """The law of (x[t+1], y[t+1]) given (x[t], y[t]); `then` is the measure of step t + 1."""
    move, measure = now.move, now.measure
    cross = jnp.zeros_like(measure.matrix.T) if now.cross is None else now.cross
    # The part of the process noise that the observation noise explains is known from the pair.
    known = regress(measure.cov, cross.T)
    matrix = jnp.hstack([move.matrix - known @ measure.matrix, known])
    noise = Gaussian(move.offset - known @ measure.offset, residual_cov(move.cov, known @ cross.T))
    return Affine(_with_measure(then).matrix @ matrix, *aligned_law(noise, then))


def aligned_law(state: Gaussian, measure: Affine) -> Gaussian:
    """The law of (x, y) from that of x."""
    return predict(state, _with_measure(measure))


def _with_measure(measure: Affine) -> Affine:
    size = measure.matrix.shape[1]
    matrix = jnp.vstack([jnp.eye(size, dtype=measure.cov.dtype), measure.matrix])
    return Affine(matrix, jnp.pad(measure.offset, (size, 0)), jnp.pad(measure.cov, (size, 0)))


def _lagged_move(system: System) -> Affine:
    move, measure, size = system.move, system.measure, len(system.measure.cov)
    matrix = jnp.pad(jnp.vstack([move.matrix, measure.matrix]), ((0, 0), (0, size)))
    cov = jnp.roll(system.noise_cov(), -size, axis=(0, 1))
    return Affine(matrix, jnp.concatenate([move.offset, measure.offset]), cov)


@Compiled
def _convert(model: LinearModel, series: Series, timing: Timing) -> tuple[Affine, Gaussian]:
    def one(model: LinearModel, series: Series) -> tuple[Affine, Gaussian]:
        def system(parameters: list[Array], u: Array | None) -> System:
            return with_step(model, parameters)._system(u)

        count = max(series.steps, 1)
        systems = jax.vmap(system, axis_size=count)(varying_values(model), series.inputs)
        first = at_time(model, 0)._prior()
        if timing == "lagged":
            moves = jax.vmap(_lagged_move)(systems)
        else:
            # The last move leads past the last observation, so any measure will do for it.
            then = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), systems.measure)
            moves = jax.vmap(aligned_move)(systems, then)
            first = aligned_law(first, jax.tree.map(lambda x: x[0], systems.measure))
        return moves if series.steps else jax.tree.map(lambda x: x[0], moves), first

    return map_batch(one, model, series)
