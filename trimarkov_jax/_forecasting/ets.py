"""Exponential smoothing as an innovations state-space model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._contracts.series import Observation
from .._numerics.control import choose
from .._pytrees.parameters import parameter
from .model import Anchored, Prediction


class GapVariances(NamedTuple):
    """What the errors of the steps since the last observation add, in units of the error's variance."""

    level: Array
    cross: Array
    slope: Array
    season: Array
    reach: Array
    """φ + φ² + ... over those steps."""
    steps: Array


class Trend(NamedTuple):
    level: Array
    slope: Array
    gap_cov: GapVariances | None
    """None for data with no gaps."""


State = tuple[Trend, Float[Array, " m"], Array]
"""The trend, the season from this step on, and whether the series has begun."""


class ETS(Anchored[State]):
    """Exponential smoothing, as `presets.ets` defines and fits it.

    Attributes:
        error: 1 if the errors are additive, and 2 if they are multiplicative.
        trend: 0 for none, 1 for additive, and 2 for damped.
        season: 0 for none, 1 for additive, and 2 for multiplicative.
    """

    error: Float[Array, "*batch"] = parameter(kind="fixed")
    trend: Float[Array, "*batch"] = parameter(kind="fixed")
    season: Float[Array, "*batch"] = parameter(kind="fixed")
    alpha: Float[Array, "*batch"] = parameter(kind="fraction")
    beta: Float[Array, "*batch"] = parameter(kind="fraction")
    gamma: Float[Array, "*batch"] = parameter(kind="fraction")
    damping: Float[Array, "*batch"] = parameter(kind="fraction")
    initial_level: Float[Array, "*batch"] = parameter()
    initial_slope: Float[Array, "*batch"] = parameter()
    initial_season: Float[Array, "*batch m"] = parameter("m")
    variance: Float[Array, "*batch"] = parameter(kind="positive")

    @property
    def period(self) -> int:
        return self.initial_season.shape[-1]

    def _first_trend(self, has_gaps: bool) -> Trend:
        gap_cov = GapVariances(*[jnp.zeros_like(self.initial_level)] * 6) if has_gaps else None
        return Trend(self.initial_level, self.initial_slope, gap_cov)

    def _start(self) -> State:
        return self._first_trend(True), self.initial_season, jnp.array(False)

    def _observe(self, state: State, y: Observation) -> tuple[State, Prediction]:
        (trend, season, has_begun), seen = state, y.observed[0]
        trend, own, mean, spread = self._advance(trend, season[0], y.value[0], seen, self.period)
        following = trend, jnp.append(season[1:], own), has_begun | seen
        prediction = Prediction.gaussian(mean, self.variance * spread, y)
        return choose(has_begun | seen, following, state), prediction

    def _advance(
        self, trend: Trend, season: Array, y: Array, seen: Array, period: int
    ) -> tuple[Trend, Array, Array, Array]:
        """The next trend and this season's next value; the mean of y, and its variance over the error's.

        Every operation is entry by entry, so it serves one series or a row of them.
        """
        slope, scales = self.damping * trend.slope, self.season == 2
        level = trend.level + slope
        factor = jnp.where(scales, season, 1)
        mean = jnp.where(scales, level * season, level + season)
        error, size = jnp.where(seen, y - mean, 0), jnp.where(self.error == 2, mean, 1)
        shock, spread, gap_cov = error / factor, size**2, trend.gap_cov
        if gap_cov is not None:
            added, gap_cov = self._through_a_gap(gap_cov, (size / factor) ** 2, period)
            spread = spread + factor**2 * added
            gap_cov = GapVariances._make(jnp.where(seen, 0, x) for x in gap_cov)
        following = Trend(level + self.alpha * shock, slope + self.beta * shock, gap_cov)
        return following, season + self.gamma * error / jnp.where(scales, level, 1), mean, spread

    def _through_a_gap(
        self, old: GapVariances, shock: Array, period: int
    ) -> tuple[Array, GapVariances]:
        """The variance that the gap so far adds to the adjusted y, and those after it if this y is missing.

        It is exact for additive models, and of first order in the error's variance for the others.
        """
        phi, alpha, beta, gamma = self.damping, self.alpha, self.beta, self.gamma
        level = old.level + 2 * phi * old.cross + phi**2 * old.slope
        cross, slope = phi * (old.cross + phi * old.slope), phi**2 * old.slope
        reach, steps = phi * (old.reach + 1), old.steps + 1
        season = old.season + (steps % period == 0) * gamma * (gamma + 2 * (alpha + beta * reach))
        shocked = level + alpha**2 * shock, cross + alpha * beta * shock, slope + beta**2 * shock
        return level + old.season * shock, GapVariances(*shocked, season, reach, steps)

    def _forms(self) -> np.ndarray:
        names = [f"ETS({e},{t},{s})" for e in "AM" for t in ("N", "A", "Ad") for s in "NAM"]
        error, trend, season = (np.asarray(x, int) for x in (self.error, self.trend, self.season))
        return np.array(names, object)[9 * (error - 1) + 3 * trend + season]

    def _parameter_count(self) -> Int[np.ndarray, "*batch"]:
        return parameter_count(np.asarray(self.trend), np.asarray(self.season), self.period)

    def _estimates(self) -> dict[str, Array]:
        return {x: getattr(self, x) for x in ("alpha", "beta", "gamma", "damping", "variance")}


def parameter_count(trend: np.ndarray, season: np.ndarray, period: int) -> np.ndarray:
    """With the initial states and the variance."""
    return 3 + 2 * (trend > 0) + (trend == 2) + period * (season > 0)
