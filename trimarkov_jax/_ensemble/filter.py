"""The ensemble Kalman filter and its smoothers."""

import math
import numbers
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import Estimates, Outcome, Pass, present
from .._contracts.method import Smoother, forward, with_smoothed
from .._contracts.model import Extent, check_proper_start
from .._contracts.series import Observation, Series, sweep
from .._linear.system import LinearModel
from .._nonlinear.diagonal import full
from .._nonlinear.models import NonlinearModel
from .._numerics.algebra import inverse_where, pivots
from .._particle.state_space import StateSpace
from .._pytrees import checks
from .._pytrees.parameters import Numbers, at_time
from . import analysis
from . import members as each_member
from .localisation import Neighbours
from .members import Sampled

_MAX_COVARIANCE = 100
"""A result has the covariance of a vector of up to so many entries."""


_MOST_IN_TURN = 8
"""So few sensors are taken in faster one by one."""


class Ensemble(Smoother[Sampled, Array]):
    """The ensemble Kalman filter and smoother, for states too many for a covariance.

    It serves linear and nonlinear Gaussian models, whose noises may be `Diagonal`, and a `StateSpace` with
    `sample_observation`. `extras["variance"]` has the variance of each state, and `keep=("members",)` the
    ensemble. Only a state of up to 100 entries also gets a `cov`.

    Args:
        members: their number, N.
        square_root: shrink the spread exactly; if false, perturb the observations instead.
        inflation: multiplies the spread after each move, such as 1.05.
        radius: localise: a sensor's effect tapers to zero at this distance.
        positions: those of the states, of shape (n,) or (n, coordinates); needed with `radius`.
        sensors: those of the entries of y; by default `positions`.
        period: the length of each coordinate, on a ring or a torus.
        lag: with `radius`, the number of later observations that `smooth` takes in; without, it takes all.
    """

    random: ClassVar[bool] = True
    models: ClassVar[tuple[type, ...]] = (LinearModel, NonlinearModel, StateSpace)
    members: int = eqx.field(static=True)
    square_root: bool = eqx.field(static=True)
    inflation: float = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    neighbours: Neighbours | None

    def __init__(
        self,
        members: int,
        *,
        square_root: bool = True,
        inflation: float = 1.0,
        radius: float | None = None,
        positions: Numbers | None = None,
        sensors: Numbers | None = None,
        period: Numbers | None = None,
        lag: int = 10,
    ) -> None:
        self.members = checks.as_count("members", members, 2)
        self.square_root = checks.as_flag("square_root", square_root)
        self.lag = checks.as_count("lag", lag, 0)
        if not isinstance(inflation, numbers.Real) or not 1 <= float(inflation) < math.inf:
            raise ValueError(
                f"inflation must be a factor of at least 1, such as 1.05, not {inflation!r}"
            )
        self.inflation = float(inflation)
        if (radius is None) != (positions is None) or (
            radius is None and not (sensors is period is None)
        ):
            raise ValueError("radius and positions go together, and sensors and period with them")
        self.neighbours = (
            None if radius is None else Neighbours.of(radius, present(positions), sensors, period)
        )

    def _prepare(self, model: Sampled, extent: Extent) -> tuple[Self, Sampled]:
        check_proper_start(model)
        if getattr(model, "observation_gain", None) is not None:
            raise ValueError("Ensemble takes no observation_gain; use Unscented or Bootstrap")
        if any(getattr(model, "_angles", ())):
            raise ValueError(
                "Ensemble takes no angles, whose mean it would get wrong; use Unscented"
            )
        return self, model

    def init(self, model: Sampled, key: PRNGKeyArray | None) -> Float[Array, "N n"]:
        return each_member.first(model, present(key), self.members)

    def step(self, model: Sampled, belief: Array, y: Observation) -> tuple[Array, Estimates[Array]]:
        window, following, estimates = self._advance(model, belief[None], y)
        return following, (estimates | _described(model, window[0])).with_detail(window[0])

    def _advance(
        self, model: Sampled, window: Float[Array, "L N n"], y: Observation
    ) -> tuple[Array, Array, Estimates]:
        """The window given y, the members of the next step, and this step's predictions."""
        for_y, for_noise, for_move = jax.random.split(present(y.key), 3)
        predicted, noise = each_member.measured(model, for_y, window[-1], y)
        sizes, near = (window.shape[2], len(y.value)), self.neighbours
        if near is not None and (given := (near.states, len(near.rows))) != sizes:
            raise ValueError(
                f"positions and sensors have {given} entries, but the state and y have {sizes}"
            )
        sensed = analysis.Sensed.of(predicted, noise, y, None if self.square_root else for_noise)
        if (
            near is not None
            or len(y.value) <= _MOST_IN_TURN
            or getattr(model, "_contains_y", False)
        ):
            updated, loglik = analysis.in_turn(window, sensed, near)
        elif len(y.value) <= self.members:
            updated, loglik = analysis.in_the_sensors(window, sensed)
        else:
            updated, loglik = analysis.in_the_ensemble(window, sensed)
        following = each_member.moved(model, for_move, updated[-1], y)
        if self.inflation > 1:
            following += (
                (self.inflation - 1) * y.observed.any() * (following - following.mean(axis=0))
            )
        before, (mean, cov) = _described(model, window[-1]), _moments(predicted)
        return (
            updated,
            following,
            Estimates(
                predicted_mean=before.mean,
                predicted_cov=before.cov,
                observation_mean=mean,
                observation_cov=None if cov is None else cov + full(noise),
                step_loglik=loglik,
            ),
        )

    def _smooth(self, model: Sampled, series: Series) -> Pass[None]:
        if self.neighbours is not None:
            return self._lagged(model, series)

        def back(
            model: Sampled, change: Array, y: Observation, now: tuple[Array, Array, Array]
        ) -> tuple[Array, Estimates]:
            before, filtered, following = now
            smoothed = filtered + _regressed(change, following, filtered)
            return smoothed - before, _described(model, smoothed)

        result, beliefs, last = forward(self, model, series)
        stored = (beliefs, result.steps.detail, jnp.concatenate([beliefs[1:], last[None]]))
        return with_smoothed(
            result, sweep(back, jnp.zeros_like(last), model, series, stored, reverse=True)[1]
        )

    def _lagged(self, model: Sampled, series: Series) -> Pass[None]:
        def step(
            model: Sampled, window: Array, y: Observation, _: None
        ) -> tuple[Array, tuple[Estimates, Estimates]]:
            window, following, estimates = self._advance(model, window, y)
            return jnp.concatenate([window[1:], following[None]]), (
                estimates,
                _described(model, window[0]),
            )

        start = at_time(model, 0)
        first = lax.broadcast(self.init(start, series.spare_key()), (self.lag + 1,))
        window, (steps, oldest) = sweep(step, first, model, series)
        rest = jax.vmap(lambda x: _described(start, x))(window[:-1])
        smoothed = jax.tree.map(lambda *parts: jnp.concatenate(parts)[self.lag :], oldest, rest)
        return with_smoothed(
            Pass(steps, Outcome.of(present(steps.step_loglik).sum(), window)), smoothed
        )


def _moments(values: Float[Array, "N n"]) -> tuple[Array, Array | None]:
    mean = values.mean(axis=0)
    if len(mean) > _MAX_COVARIANCE:
        return mean, None
    return mean, (values - mean).T @ (values - mean) / (len(values) - 1)


def _described(model: Sampled, ensemble: Float[Array, "N n"]) -> Estimates[None]:
    states = ensemble[:, getattr(model, "_state", slice(None))]
    out = Estimates(
        *_moments(states), extras={"variance": states.var(axis=0, ddof=1), "members": states}
    )
    if (aux := getattr(model, "_aux", None)) is not None:
        out.aux_mean, out.aux_cov = _moments(ensemble[:, aux])
    return out


def _regressed(
    change: Float[Array, "N n"], following: Float[Array, "N n"], now: Float[Array, "N n"]
) -> Array:
    """What a change of the next step's members implies for this one's, by regression over the members."""
    following, now = (x - x.mean(axis=0) for x in (following, now))
    count, size = following.shape
    if size < count:
        return change @ pivots(following.T @ following, unroll=False).solve(following.T @ now)
    spread = (following**2).sum(axis=0)
    weighted = following * inverse_where(spread > 0, spread)
    # The members sum to zero, so one of them is left out.
    found = pivots(weighted @ following.T, jnp.arange(count) > 0, unroll=False)
    return change @ weighted.T @ found.solve(now)
