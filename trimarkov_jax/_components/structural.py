"""Levels, trends, seasons, cycles and noise, as in Harvey's structural models."""

import math
import numbers
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.estimates import present
from .._linear.described import Start
from .._linear.sample import Sample
from .._numerics.patched import Patched, block_diagonal
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Unchecked, values_of
from .block import Block
from .component import Component, parameter

_MAX_DUMMIES = 2000


class Noise(Component):
    """White noise in the observations.

    Args:
        variance: that of the noise.
    """

    variance: Float[Array, "*batch"] | Unchecked = parameter("variance")

    def block(self, u: Array | None) -> Block:
        return Block(observation_cov=self.variance)


class Level(Component):
    """A random walk.

    Args:
        variance: that of one step; 0 for a constant.
    """

    variance: Float[Array, "*batch"] | Unchecked = parameter("variance")

    def block(self, u: Array | None) -> Block:
        return Block(1, present(self.variance), 1, diffuse=True)

    @property
    def _lags(self) -> tuple[int, ...]:
        return (1,)


class Trend(Component):
    """A level and its slope, which is a random walk too. The state is (level, slope).

    Args:
        level_variance: that of the level's own shocks.
        slope_variance: that of the slope's; 0 for a constant drift.
        damping: the share of the slope that each step keeps. A damped slope starts stationary.
        smooth: the level has no shocks of its own.
        damped: the slope is damped, by a `damping` that is left out.
    """

    level_variance: Float[Array, "*batch"] | Unchecked = parameter("variance")
    slope_variance: Float[Array, "*batch"] | Unchecked = parameter("variance")
    damping: Float[Array, "*batch"] | Unchecked = parameter("fraction")
    smooth: bool = eqx.field(static=True, default=False, kw_only=True)
    damped: bool = eqx.field(static=True, default=False, kw_only=True)

    def __post_init__(self) -> None:
        self.smooth = checks.as_flag("smooth", self.smooth)
        if self.smooth and self.level_variance is not None:
            raise ValueError(
                "level_variance must be left out of a smooth trend, whose level has no shocks"
            )
        self.damping, self.damped = _damping(self.damping, self.damped)
        Component.__post_init__(self)

    def block(self, u: Array | None) -> Block:
        slope = present(self.slope_variance)
        shocks = [[0 if self.smooth else present(self.level_variance), 0], [0, slope]]
        if self.damping is None:
            return Block([[1, 1], [0, 1]], shocks, [1, 0], diffuse=True)
        first = [[0, 0], [0, slope / (1 - self.damping**2)]]
        return Block([[1, 1], [0, self.damping]], shocks, [1, 0], (True, False), first)

    @property
    def _unused(self) -> tuple[str, ...]:
        return ("level_variance",) * self.smooth + ("damping",) * (not self.damped)

    @property
    def _lags(self) -> tuple[int, ...]:
        return (1,)

    @property
    def _has_mean(self) -> bool:
        return not self.damped

    def _start(self, sample: Sample) -> tuple[dict[str, Start], Sample]:
        starts = Component._start(self, sample)[0]
        return starts | {"slope_variance": Start(0.01 * starts["slope_variance"].value)}, sample


class Seasonal(Component):
    """A pattern that repeats, sums to zero over its period, and drifts.

    Without `harmonics` it has the dummy form, whose state is the last `period - 1` effects. With them
    it is a sum of waves, each of two states, and the period need not be a whole number.

    Args:
        period: in steps, at least 2.
        variance: that of the newest effect's shock, or of each wave's; 0 for a fixed pattern.
        harmonics: the number of waves, up to half the period; or which multiples of the frequency.
    """

    period: float = eqx.field(static=True)
    variance: Float[Array, "*batch"] | Unchecked = parameter("variance")
    harmonics: int | tuple[int, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    def __post_init__(self) -> None:
        period, waves = self.period, self.harmonics
        if not isinstance(period, numbers.Real) or not 2 <= float(period) < math.inf:
            raise ValueError(f"period must be a number of at least 2 steps, not {period!r}")
        self.period = int(period) if period % 1 == 0 else float(period)
        if waves is None and period % 1:
            raise ValueError(
                f"period {period:g} is not a whole number, so it needs harmonics=, such as 3"
            )
        if waves is None and period > _MAX_DUMMIES:
            raise ValueError(
                f"period {period:g} would take as many states; give harmonics=, such as 10"
            )
        if waves is not None:
            listed = isinstance(waves, Iterable)
            counts = tuple(checks.as_count("harmonics", x) for x in (waves if listed else [waves]))
            if not counts or max(counts) > period / 2 or len(set(counts)) < len(counts):
                raise ValueError(
                    f"harmonics must be from 1 to half the period, {int(period // 2)}, with none "
                    f"twice, not {waves!r}"
                )
            self.harmonics = counts if listed else counts[0]
        Component.__post_init__(self)

    def block(self, u: Array | None) -> Block:
        variance, waves = present(self.variance), self.harmonics
        if waves is None:
            first = np.arange(int(self.period) - 1) == 0
            transition = np.eye(len(first), k=-1) - first[:, None]
            shocks = Patched(np.diag(np.where(first, np.nan, 0)), (variance[None],))
            return Block(transition, shocks, 1.0 * first, diffuse=True)
        turns = [
            # At half the period a wave only changes sign, and has one state.
            Patched.of([[-1]] if 2 * k == self.period else _rotation(2 * np.pi * k / self.period))
            for k in (range(1, waves + 1) if isinstance(waves, int) else waves)
        ]
        read = np.concatenate([np.eye(len(turn.known))[0] for turn in turns])
        shocks = Patched.diagonal(jnp.full(len(read), variance))
        return Block(block_diagonal(turns), shocks, read, diffuse=True)

    @property
    def _lags(self) -> tuple[int, ...]:
        return (round(self.period),)

    @property
    def _longest_period(self) -> float:
        return self.period

    def _start(self, sample: Sample) -> tuple[dict[str, Start], Sample]:
        share = 0.025 if self.harmonics is None else 0.1 / self.period**2
        return {"variance": Start(share * sample.variance[..., 0])}, sample


class Cycle(Component):
    """A wave whose size and phase drift, such as a business cycle.

    Args:
        period: in steps, at least 2.
        variance: that of the shock to each of its two states.
        damping: the share of the wave that each step keeps. A damped cycle starts stationary.
        damped: False for a cycle that keeps its whole size, and starts diffuse.
    """

    period: Float[Array, "*batch"] | Unchecked = parameter("period")
    variance: Float[Array, "*batch"] | Unchecked = parameter("variance")
    damping: Float[Array, "*batch"] | Unchecked = parameter("fraction")
    damped: bool = eqx.field(static=True, default=True, kw_only=True)

    def __post_init__(self) -> None:
        self.damping, self.damped = _damping(self.damping, self.damped)
        Component.__post_init__(self)

    def block(self, u: Array | None) -> Block:
        turn = _rotation(2 * np.pi / present(self.period))
        shocks = jnp.full(2, present(self.variance))
        if self.damping is None:
            return Block(turn, Patched.diagonal(shocks), [1, 0], diffuse=True)
        first = Patched.diagonal(shocks / (1 - self.damping**2))
        return Block(self.damping * turn, Patched.diagonal(shocks), [1, 0], initial_cov=first)

    @property
    def _unused(self) -> tuple[str, ...]:
        return () if self.damped else ("damping",)


def _rotation(angle: Array | float) -> AnyArray:
    xp = jnp if isinstance(angle, Array) else np
    return xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])


def _damping(damping: Array | None, damped: bool) -> tuple[Array | None, bool]:
    """A damping of one is none."""
    damped = checks.as_flag("damped", damped)
    if damping is None or not checks.is_concrete(damping):
        return damping, damping is not None or damped
    is_one = np.asarray(checks.as_numbers("damping", values_of(damping))) == 1
    if is_one.any() and not is_one.all():
        raise ValueError(
            "damping must be 1 in all the series or in none, since it decides how they start"
        )
    return (None, False) if is_one.all() else (damping, True)
