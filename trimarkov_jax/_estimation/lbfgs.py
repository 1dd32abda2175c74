"""The default fitter. Its last coordinate is the logarithm of a scale that all variances share."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, PRNGKeyArray

from .._numerics.control import choose
from .._pytrees import checks
from .._pytrees.parameters import changed
from .constraints import listed
from .fitter import Fitter, Problem, Progress, Status
from .gradient import objective
from .line_search import LineSearch, Point
from .saddles import SaddleCheck
from .space import Params


class Memory(NamedTuple):
    """The past steps that shape the direction."""

    steps: optax.OptState
    is_empty: Bool[Array, ""]


class State(NamedTuple):
    line: LineSearch
    memory: Memory
    scaling: Bool[Array, ""]
    """Whether only the common scale moves, as it does at first."""
    check: SaddleCheck
    """Active while the origin of the line, which seems a maximum, is tested."""
    key: PRNGKeyArray
    centre: Params
    """The values at which the coordinates are zero."""
    probing: Bool[Array, ""]
    """Whether to stop after one evaluation, so that the compiled search can serve as a gradient."""

    def placed(self, centre: Params, theta: np.ndarray, probing: bool = False) -> "State":
        """From states that have not moved yet, on the host. They broadcast against the arguments."""

        def like(new: ArrayLike, old: Array) -> np.ndarray:
            return np.broadcast_to(np.asarray(new, old.dtype), old.shape)

        origin = self.line.origin
        position = like(np.concatenate([theta, 0 * theta[..., :1]], axis=-1), origin.position)
        line = self.line._replace(origin=origin._replace(position=position))
        centres = jax.tree.map(like, centre, self.centre)
        return self._replace(line=line, centre=centres, probing=like(probing, self.probing))


class LBFGS(Fitter[State]):
    """Optax's L-BFGS with a Wolfe line search; the default.

    It first finds the common scale of all variances, so the start may be in the wrong units. Each
    fit of a batch makes one trial at each pass over the data, so none waits for another's search.
    Where the gradient vanishes it tests the curvature, and goes on if the point is a saddle.

    Args:
        max_steps: the most iterations.
        tolerance: stop when the log-likelihood can gain less than about this.
        memory: the number of past steps that shape the direction.
    """

    max_steps: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    memory: int = eqx.field(static=True)

    def __init__(self, max_steps: int = 1000, tolerance: float = 1e-8, memory: int = 20) -> None:
        self.max_steps = checks.as_count("max_steps", max_steps)
        self.tolerance = checks.as_fraction("tolerance", tolerance)
        self.memory = checks.as_count("memory", memory)

    def _start(self, problem: Problem, theta: Array, key: PRNGKeyArray) -> State:
        position = jnp.pad(theta, (0, 1))
        scaling = any(c.scales and c.free for c in listed(problem.space.constraints()))
        # With no direction, the first trial evaluates the start itself.
        unknown = Point(position, jnp.full((), jnp.inf, theta.dtype), 0 * position)
        memory = Memory(optax.scale_by_lbfgs(self.memory).init(position), jnp.array(True))
        line = LineSearch.begin(unknown, 0 * position)
        centre = eqx.filter(problem.space.start(), eqx.is_array)
        check = SaddleCheck.begin(position, False)
        return State(line, memory, jnp.array(scaling), check, key, centre, jnp.array(False))

    def _move(self, problem: Problem, progress: Progress, state: State) -> tuple[Progress, State]:
        line, first, checking = state.line, progress.steps < 0, state.check.active
        space = problem.space.at(eqx.combine(state.centre, problem.space.start()))
        position = jnp.where(
            checking, line.origin.position + state.check.offset, line.next_position
        )
        trial, params = _evaluate(changed(problem, space=space), position, state.key)
        height = abs(jnp.where(first, trial.value, line.origin.value))
        rounding = 8 * jnp.finfo(trial.value.dtype).eps * height
        decreased = line.decreases(trial, rounding)
        accepted = decreased & (first | line.flattens(trial, jnp.where(state.scaling, 0.1, 0.9)))
        negligible, gain = jnp.maximum(self.tolerance, rounding), line.origin.value - trial.value
        escapes = checking & trial.is_finite & (gain > jnp.maximum(1e-5, 10 * negligible))
        accepted = jnp.where(checking, escapes, accepted)
        search_failed = ~checking & ~accepted & line.is_exhausted
        reached = choose(accepted, trial, line.origin)

        # The scale is settled once it gains little. Then, as after a failed search, the memory restarts.
        scale_is_settled = accepted & ((gain < 1e-2) | (abs(reached.gradient[-1]) < 1e-3))
        scaling = state.scaling & ~search_failed & ~scale_is_settled
        restart = search_failed | escapes | (scaling != state.scaling)
        gradient = _of_moving(reached.gradient, scaling)
        direction, steps = self._direction(state.memory, restart, reached.position, gradient)

        direction = jnp.where(scaling, _rescaling(gradient, problem), direction)

        predicted_gain = -0.5 * (gradient @ direction)
        count = jnp.maximum(problem.count(), 1)
        gradient_is_small = abs(gradient).max() ** 2 <= 100 * negligible * count
        gains_nothing = accepted & (gain <= negligible) & (predicted_gain <= negligible)
        stuck = search_failed & state.memory.is_empty
        at_rest = ~state.scaling & (gains_nothing | stuck) & gradient_is_small
        check = state.check.after(trial.gradient - line.origin.gradient)
        check = choose(checking & ~escapes, check, SaddleCheck.begin(position, at_rest))
        progress = (
            choose(accepted, progress.record(params, -trial.value), progress)
            ._replace(met_nan=progress.met_nan | ~(trial.is_finite | checking))
            .stop(state.probing, Status.OUT_OF_STEPS)
            .stop(first & ~trial.is_finite, Status.BAD_START)
            .stop(_has_collapsed(reached.position[-1]), Status.UNBOUNDED)
            .stop(checking & ~escapes & ~check.active, Status.CONVERGED)
            .stop(~state.scaling & stuck & ~at_rest, Status.STALLED)
        )
        begun = LineSearch.begin(reached, direction, scaling)
        new_line = (begun, Memory(steps, restart | first), scaling)
        same_line = (line.after(trial, decreased), state.memory, state.scaling)
        line, memory, scaling = choose(accepted | search_failed, new_line, same_line)
        return progress, state._replace(line=line, memory=memory, scaling=scaling, check=check)

    def _direction(
        self, memory: Memory, restart: Array, position: Array, gradient: Array
    ) -> tuple[Array, optax.OptState]:
        """The quasi-Newton step, and the past steps with this one among them."""
        lbfgs = optax.scale_by_lbfgs(self.memory)
        steps = choose(restart, lbfgs.init(position), memory.steps)
        ascent, steps = lbfgs.update(gradient, steps, position)
        return -jnp.asarray(ascent), steps


def _evaluate(problem: Problem, position: Array, key: PRNGKeyArray) -> tuple[Point, Params]:
    with_gradient = jax.value_and_grad(
        lambda x: objective(problem, x[:-1], x[-1], key), has_aux=True
    )
    (value, params), gradient = with_gradient(position)
    return Point(position, value, gradient), params


def _of_moving(gradient: Array, scaling: Array) -> Array:
    """Either the common scale moves, or all the other coordinates do."""
    is_scale = jnp.arange(len(gradient)) == len(gradient) - 1
    return gradient * (is_scale == scaling)


def _rescaling(gradient: Array, problem: Problem) -> Array:
    """The step to the best scale of n Gaussian values, whose gradient is (n - Σ e² / scale) / 2.

    Where no such step exists, it goes some way down, and the line search takes it further.
    """
    values = jnp.maximum((~jnp.isnan(problem.series.y)).sum(), 1).astype(gradient.dtype)
    return jnp.log1p(jnp.maximum(-2 * gradient / values, -0.95))


def _has_collapsed(log_scale: Array) -> Bool[Array, ""]:
    """Whether the variances are so small that their squares are about to underflow."""
    return log_scale < 3 - 0.4 * jnp.log(jnp.finfo(log_scale.dtype).max)
