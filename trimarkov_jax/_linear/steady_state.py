"""The filter with the gain to which the Kalman filter converges."""

from collections.abc import Callable
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contracts.estimates import Estimates, Pass
from .._contracts.method import Forward, Smoother, backward_pass, forward
from .._contracts.model import Extent
from .._contracts.series import Observation, Series
from .._numerics.algebra import diagonal, tolerance
from .._numerics.gaussian import Gaussian, predict
from .._pytrees import checks
from .._pytrees.parameters import changed, leaves
from .._runtime.compiled import compiled_map
from .classical import LinearGaussian
from .described import Described
from .kalman import CovarianceForm
from .method import Belief, PairMoments
from .pairwise import JointModel
from .parallel import Span, join, span
from .recursions import decorrelated, filter_step
from .system import LinearModel

State = TypeVar("State")

_DOUBLINGS = 48
_MAX_STEPS = 100_000
_MAY_VARY = ("transition_offset", "observation_offset", "transition_input", "observation_input")


class SteadyState(CovarianceForm, Smoother):
    """The Kalman filter started from its limiting covariance, in place of `initial_cov`.

    With no gaps the gain is constant, and a step updates the mean alone. The result differs from
    that of `Kalman` only until the start is forgotten. Data with gaps get the full recursion from
    the same start. Only offsets and input matrices may vary with time.
    """

    _can_be_padded: ClassVar[bool] = False

    def _prepare(self, model: LinearModel, extent: Extent) -> tuple[Self, LinearModel]:
        if isinstance(model, Described):
            if model._input_dim != 0:
                raise ValueError("SteadyState takes no inputs for this model; use Kalman")
            model = model.to_linear()
        for leaf in leaves(model):
            if leaf.varying and leaf.name not in _MAY_VARY:
                raise ValueError(f"SteadyState needs a constant {leaf.name}; use Kalman")
        names = [name for name in _MAY_VARY if getattr(model, name, None) is not None]
        centred = eqx.tree_at(lambda m: [getattr(m, n) for n in names], model, [None] * len(names))
        limit = compiled_map(_limit, centred)
        if checks.is_concrete(limit) and (bad := ~np.isfinite(limit).all(axis=(-2, -1))).any():
            raise ValueError(
                f"SteadyState found no limiting covariance{checks.first_index(bad)}: some state "
                "that does not decay is never observed; use Kalman"
            )
        if isinstance(model, LinearGaussian) and model.stationary:
            model = changed(model, stationary=None, initial_mean=compiled_map(_first_mean, model))
        return self, eqx.tree_at(lambda m: m.initial_cov, model, limit)

    def _filter(self, model: LinearModel, series: Series) -> Pass[None]:
        return self._forward(model, series).result

    def _smooth(self, model: LinearModel, series: Series) -> Pass[PairMoments]:
        return backward_pass(self, model, series, self._forward(model, series))[0]

    def _forward(self, model: LinearModel, series: Series) -> Forward[Belief[Gaussian]]:
        constant = series.complete and not series.horizon and not model._diffuse_states
        return forward(_ConstantGain() if constant else CovarianceForm(), model, series)

    def _gains_without_gaps(self, model: LinearModel, count: int) -> bool:
        return True  # its gain is then constant


class _ConstantGain(CovarianceForm):
    """Takes the covariance from the model at each step, so the engine computes the gain once."""

    def step(
        self, model: LinearModel, belief: Belief, y: Observation
    ) -> tuple[Belief[Gaussian], Estimates[None]]:
        cov = model._prior().cov
        following, estimates = super().step(
            model, Belief(Gaussian(belief.hidden.mean, cov), None), y
        )
        return Belief(Gaussian(following.hidden.mean, cov), None), estimates


def _first_mean(model: LinearModel) -> Array:
    return model._prior().mean


def _limit(model: LinearGaussian | JointModel) -> Array:
    """The fixed point of the Riccati recursion, or NaN; differentiated implicitly."""
    system, (mean, start) = model._system(None), model._prior()
    y = jnp.zeros_like(system.measure.offset)
    observed = jnp.ones(y.shape, bool)

    def riccati(cov: Array) -> Array:
        return filter_step(system, Gaussian(mean, cov), y, observed).following.cov

    def solve(_: object, start: Array) -> Array:
        move = decorrelated(system, y, observed)
        one, singular = span(move, system.measure, y, observed)
        wide = jnp.diag(diagonal(start)) + system.move.cov

        def double(spans: tuple[Span, Span]) -> tuple[tuple[Span, Span], Array]:
            reached, stride = join(*spans), join(spans[1], spans[1])
            return (reached, stride), predict(Gaussian(mean, reached.law.cov), move).cov

        # Doubling reaches step 2**48 at once, unless an observation is free of noise.
        first = one._replace(law=one.law._replace(matrix=0 * wide, cov=wide))
        before, far = _iterate(double, (first, one), wide, jnp.where(singular, 0, _DOUBLINGS))
        bounded = (diagonal(far) <= 1.5 * diagonal(before) + diagonal(wide)).all()
        before, limit = _iterate(lambda cov: (after := riccati(cov), after), far, far, _MAX_STEPS)
        return jnp.where(bounded & _settled(before, limit), limit, jnp.nan)

    def linear_solve(fn: Callable[[Array], Array], rhs: Array) -> Array:
        matrix = jax.jacobian(fn)(rhs).reshape(rhs.size, rhs.size)
        return jnp.linalg.solve(matrix, rhs.reshape(-1)).reshape(rhs.shape)

    limit = lax.custom_root(lambda cov: riccati(cov) - cov, start, solve, linear_solve)
    size = model.initial_cov.shape[-1]
    return limit[:size, :size]


def _settled(before: Array, after: Array) -> Array:
    spread = jnp.sqrt(abs(diagonal(after)) + tolerance(after) * abs(after).max())
    return (abs(after - before) <= tolerance(after) * jnp.outer(spread, spread)).all()


def _iterate(
    step: Callable[[State], tuple[State, Array]], state: State, cov: Array, most: Array | int
) -> tuple[Array, Array]:
    """The last two covariances of `step(state) -> (state, cov)`, which stops once they settle."""

    def going(carry: tuple[Array | int, State, Array, Array]) -> Array:
        count, _, before, after = carry
        return (
            (count < most) & ((count == 0) | ~_settled(before, after)) & jnp.isfinite(after).all()
        )

    def again(
        carry: tuple[Array | int, State, Array, Array],
    ) -> tuple[Array | int, State, Array, Array]:
        state, after = step(carry[1])
        return carry[0] + 1, state, carry[3], after

    return lax.while_loop(going, again, (0, state, cov, cov))[2:]
