"""The most probable path of a nonlinear model with additive noise. See Le Gland, §1.1.

The smoother of the model linearised along a path gives the Gauss-Newton step from that path. The step
is halved until the path's density rises.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._contracts.method import Method, smooth_series
from .._contracts.series import Observation, Series, each_step
from .._numerics.algebra import diagonal, pivots
from .._numerics.angles import wrap
from .._numerics.gaussian import Affine, Gaussian
from .._pytrees.parameters import TimeVarying, at_time, changed, parameter
from .conditional import Conditional, Law, tangent
from .filter import Approximate

_MAX_ITERATIONS, _HALVINGS = 200, 12


class _Along(Approximate):
    path: Float[Array, "T n"] | TimeVarying = parameter("n", kind="fixed")
    state_angles: tuple[int, ...] = eqx.field(static=True, default=())

    def _linearise(self, law: Law, around: Gaussian, angles: tuple[int, ...]) -> Affine:
        assert not isinstance(self.path, TimeVarying)
        return tangent(law, wrap(self.path, self.state_angles, around.mean))


def most_probable_path(
    method: Method, model: Conditional, series: Series
) -> tuple[Float[Array, "T nx"], Bool[Array, ""]]:
    """The maximum that `method`'s smoother leads to, and whether the search reached it."""
    angles, eps = model._angles[0], float(jnp.finfo(series.y.dtype).eps)
    within = (jnp.arange(series.steps) < series.end)[:, None]

    def smoothed(method: Method) -> tuple[Array, Array, Array]:
        steps, outcome = smooth_series(method, model, series)
        mean, cov = steps.detail.now.mean, steps.detail.now.cov
        return mean, jax.vmap(diagonal)(cov).clip(0), outcome.ok

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        path, _, count = state
        along = changed(
            _Along(TimeVarying(path), angles), _factored=getattr(method, "_factored", False)
        )
        target, variance, ok = smoothed(along)
        step = wrap(target - path, angles)
        noticeable = jnp.sqrt(variance) + eps**0.5 * abs(path) + jnp.finfo(path.dtype).tiny
        size = jnp.where(ok, jnp.where(within, abs(step) / noticeable, 0).max(), jnp.nan)
        shares = (0.5 ** np.arange(_HALVINGS)).astype(path.dtype)
        costs = jax.vmap(lambda share: _cost(model, series, path + share * step, variance))(shares)
        # So near the maximum, costs differ by rounding alone.
        share = jnp.where(size < eps**0.25, 1, jnp.asarray(shares)[jnp.nanargmin(costs)])
        return path + share * step, size, count + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > eps**0.4) & (state[2] < _MAX_ITERATIONS)

    first, _, ok = smoothed(method)
    path, size, _ = lax.while_loop(
        goes_on, improve, (first, jnp.ones((), first.dtype), jnp.int32(0))
    )
    return wrap(path, angles)[:, model._state], ok & (size < 10 * eps**0.3)


def _cost(
    model: Conditional, series: Series, path: Float[Array, "T n"], variance: Float[Array, "T n"]
) -> Float[Array, ""]:
    """Minus twice the log-density, less its constant. A direction with no noise gets a little."""
    slack = float(jnp.finfo(path.dtype).eps) ** 0.4

    def squares(
        value: Array, law: Gaussian, angles: tuple[int, ...], wanted: Array, own: Array
    ) -> Array:
        found = pivots(law.cov, wanted, unroll=False)
        errors = found.decorrelate @ jnp.where(wanted, wrap(value - law.mean, angles), 0)
        room = slack * found.decorrelate**2 @ own
        exact = wanted & ~found.used & (room > 0)
        return errors**2 @ jnp.where(exact, 1 / jnp.where(exact, room, 1), found.precision)

    def of_step(model: Conditional, y: Observation, now: tuple[Array, ...]) -> Array:
        hidden, following, own, later = now
        seen = squares(
            y.value,
            model._seen(hidden, y.input),
            model._angles[1],
            y.observed,
            tangent(lambda x: model._seen(x, y.input), hidden).matrix ** 2 @ own,
        )
        moved = squares(following, model._moved(hidden, y), model._angles[0], every, later)
        return seen + jnp.where(y.index + 1 < series.end, moved, 0)

    every = jnp.ones(path.shape[1], bool)
    steps = (path, jnp.roll(path, -1, axis=0), variance, jnp.roll(variance, -1, axis=0))
    first = squares(path[0], at_time(model, 0)._prior(), model._angles[0], every, variance[0])
    return first + each_step(of_step, model, series, steps).sum()
