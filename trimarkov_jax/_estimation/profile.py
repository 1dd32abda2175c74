"""A profile likelihood by `IF2`, and an interval that allows for its Monte Carlo error."""

import dataclasses
import functools

import equinox as eqx
import jax
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float

from .._io.progress import progress_bar
from .._runtime.compiled import RunOnce
from .constraints import Bounded, Covariance, Positive, Real, decode_open, is_constraint, listed
from .entry_names import entry_name
from .fitter import Problem, each_fit
from .iterated import names_of
from .iterated_search import Passes, pooled
from .ranges import Rate
from .space import Params

_FIRST_REACH, _MOST_REACH, _MOST_TRIALS = 0.4, 6.0, 5
_SPAN = 0.75
"""The share of the points that each local parabola rests on."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """The result of `Fit.profile`.

    Attributes:
        name: that of the parameter.
        level: that of the interval.
        low: its lower end; the end of the parameter's range if the data set no limit.
        high: its upper end.
        values: those at which the parameter was held.
        loglik: the log-likelihood that the other parameters reached there.
        loglik_stderr: the Monte Carlo error of each.
    """

    name: str
    level: float
    low: Float[np.ndarray, "*batch"]
    high: Float[np.ndarray, "*batch"]
    values: Float[np.ndarray, "*batch points"]
    loglik: Float[np.ndarray, "*batch points"]
    loglik_stderr: Float[np.ndarray, "*batch points"]

    def __repr__(self) -> str:
        low, high = (np.array2string(np.asarray(x), precision=4) for x in (self.low, self.high))
        return f"{100 * self.level:g}% profile interval of {self.name}: {low} to {high}"


@dataclasses.dataclass
class Profiler:
    """Fits with one coordinate held, which start from the fitted `theta` and reuse the fit's programs."""

    passes: Passes
    theta: Float[np.ndarray, "*batch d"]
    name: str

    def profile(self, top: np.ndarray, level: float, points: int, progress: bool | None) -> Profile:
        quantile = float(scipy.special.chdtri(1, 1 - level))
        with progress_bar(progress, "profile", "fits") as self._bar:
            left, right = np.moveaxis(self._reach(top, quantile), -1, 0)
            offsets = np.linspace(-left, right, points, axis=-1)
            heights, errors = self._heights(offsets)
        ends = np.vectorize(interval, signature="(n),(n),()->(2)")(offsets, heights, quantile)
        low, high = np.moveaxis(self._values(ends), -1, 0)
        return Profile(self.name, level, low, high, self._values(offsets), heights, errors)

    @functools.cached_property
    def _place(self) -> tuple[int, int, int]:
        """The numbers of its coordinate, of its constraint and of its entry there."""
        constraints, found = self.passes.problem.space.constraints(), {}
        if self.passes.search.per_series:
            constraints = _constraints_of_one(self.passes.problem)
        for number, (name, own) in enumerate(
            zip(names_of(constraints), listed(constraints), strict=True)
        ):
            shape = own.value.shape
            is_apart = isinstance(own, Real | Positive | Bounded | Rate) or (
                isinstance(own, Covariance) and own._is_diagonal
            )
            for entry in own.free:
                label = entry_name(
                    None, None, name, tuple(map(int, np.unravel_index(entry, shape))), shape
                )
                found[label] = (len(found), number, entry) if is_apart else None
        if (place := found.get(self.name)) is None:
            names = ", ".join(name for name, x in found.items() if x is not None) or "none"
            raise ValueError(
                f"name must be a parameter that can be held by itself ({names}), not {self.name!r}"
            )
        return place

    def _reach(self, top: np.ndarray, quantile: float) -> Float[np.ndarray, "*batch 2"]:
        """How far to go each way, for the profile to fall by about twice the interval's cut."""
        reach = np.full((*top.shape, 2), _FIRST_REACH)
        for _ in range(_MOST_TRIALS):
            heights = self._heights(reach[..., [0, 1, 0, 1]] * [-1, 1, -1, 1])[0]
            fall = top[..., None] - np.maximum(heights[..., :2], heights[..., 2:])
            factor = np.sqrt(quantile / np.maximum(fall, 1e-3)).clip(1 / 5, 3)
            reach, before = np.minimum(reach * factor, _MOST_REACH), reach
            if (abs(np.log(reach / before)) < 0.5).all():
                break
        return reach

    def _held(self, offsets: Float[np.ndarray, "*batch k"]) -> Float[np.ndarray, "*batch k d"]:
        theta = np.repeat(self.theta[..., None, :], offsets.shape[-1], axis=-2)
        theta[..., self._place[0]] += offsets
        return theta

    def _heights(self, offsets: Float[np.ndarray, "*batch k"]) -> tuple[np.ndarray, np.ndarray]:
        passes, count, found = self.passes, offsets.shape[-1], []
        for first in range(0, count, starts := passes.search.starts):
            theta = self._held(offsets[..., np.arange(first, first + starts) % count])
            end = passes.to_the_end(passes.at(theta, self._place[0]))[1].trace[..., -1, :]
            found.append(pooled(passes.objectives(end)))
            self._bar.update(starts)
        heights, errors = (
            np.concatenate(x, axis=-1)[..., :count] for x in zip(*found, strict=True)
        )
        return heights, errors

    def _values(self, offsets: Float[np.ndarray, "*batch k"]) -> Float[np.ndarray, "*batch k"]:
        theta = self._held(offsets)
        return np.asarray(
            _entry(self.passes.problem, theta, self._place[1:], self.passes.search.per_series)
        )


def _constraints_of_one(problem: Problem) -> Params:
    found = []

    def note(own: Problem) -> None:
        found.append(own.space.constraints())

    eqx.filter_eval_shape(lambda whole: each_fit(note, True, whole), problem)
    return found[0]


@RunOnce
def _entry(problem: Problem, theta: np.ndarray, place: tuple[int, int], per_series: bool) -> Array:
    def one(problem: Problem, theta: Array) -> Array:
        constraints = problem.space.constraints()
        marks = jax.tree.map(is_constraint, constraints, is_leaf=is_constraint)

        def value(theta: Array) -> Array:
            values = jax.tree.leaves(eqx.filter(decode_open(constraints, theta), marks))
            return values[place[0]].ravel()[place[1]]

        return jax.vmap(value)(theta)

    return each_fit(one, per_series, problem, theta)


def interval(x: np.ndarray, heights: np.ndarray, quantile: float) -> Float[np.ndarray, " 2"]:
    """Where the smoothed profile is within its cut of the top; infinite where it stays so to the end.

    The cut is `quantile / 2` for exact heights. Their noise moves the top, which widens it.
    """
    if not np.isfinite(heights.max()):
        return np.full(2, np.nan)
    heights = np.maximum(heights - heights.max(), -4 * quantile)
    fine = np.linspace(x[0], x[-1], 801)

    def parabola(centre: float) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        distance = abs(x - centre)
        weights = (1 - (distance / np.quantile(distance, _SPAN)).clip(0, 1) ** 3) ** 3
        return np.polyfit(x - centre, heights, 2, w=np.sqrt(weights), cov="unscaled"), weights

    smooth = np.array([parabola(centre)[0][0][2] for centre in fine])
    top = fine[smooth.argmax()]
    (terms, cov), weights = parabola(top)
    noise = weights @ (heights - np.polyval(terms, x - top)) ** 2 / max((weights > 0).sum() - 3, 1)
    # The top moves by the slope's error over twice the curvature, which is at least that of the range.
    curvature = max(-terms[0], quantile / (2 * np.ptp(x) ** 2))
    inside = smooth >= smooth.max() - quantile * (0.5 + noise * cov[1, 1] / (4 * curvature))
    return np.where(inside[[0, -1]], [-np.inf, np.inf], fine[inside][[0, -1]])
