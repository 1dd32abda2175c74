"""What EM and its relatives ask of a family: sufficient statistics, and the model that they imply.

A posterior has one entry for each step. It comes from a smoother, or from one path taken as certain.
"""

import abc
import functools
from collections.abc import Callable
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._numerics.regression import Pseudo, added, joined
from .._pytrees.parameters import at_time
from .estimates import Draw, Estimates, Outcome
from .method import Method, smooth_series
from .model import Model
from .results import Trajectories
from .series import Observation, Series, sweep

M = TypeVar("M", bound=Model)
Posterior = TypeVar("Posterior")
Sums = TypeVar("Sums")
Value = TypeVar("Value")

Masks: TypeAlias = dict[str, np.ndarray]
"""The free entries of each free field, by the field's dotted name."""


Priors: TypeAlias = dict[str, Pseudo]
"""The conjugate prior of each field that has one, by the same names."""


def within(named: dict[str, Value], prefix: str) -> dict[str, Value]:
    return {name.removeprefix(prefix): x for name, x in named.items() if name.startswith(prefix)}


class Statistics(abc.ABC, Generic[M, Posterior, Sums]):
    """The closed-form estimate of the free fields of a model. Sums are `added` over steps and series."""

    def __init__(self, masks: Masks) -> None:
        self.masks = masks

    @abc.abstractmethod
    def check(self, model: M, gaps: int) -> None:
        """Refuse what has no closed form, for series with at most so many gaps."""

    @abc.abstractmethod
    def of_step(
        self, model: M, memory: PyTree, y: Observation, posterior: Posterior, end: Array | int
    ) -> tuple[PyTree, Sums]:
        """The next memory and the terms of one step, in a series of `end` steps."""

    @abc.abstractmethod
    def maximise(self, model: M, sums: Sums, priors: Priors) -> tuple[M, Sums]:
        """The best model, and the statistics restated for it."""

    @abc.abstractmethod
    def certain(self, model: M, draw: Draw) -> Posterior:
        """The posterior that is sure of one path."""

    @abc.abstractmethod
    def path_shapes(self, model: M) -> dict[str, tuple[int, ...]]:
        """The fields of `Trajectories` that a whole path has, and their shapes at one step.

        A field with the shape () holds labels.
        """

    @abc.abstractmethod
    def hidden_path(self, model: M, series: Series, paths: Trajectories) -> Array:
        """Those fields as the `hidden` of a `Draw`."""

    def first_memory(self, model: M) -> PyTree:
        """What the terms of a step need of the steps before it."""
        return None

    def can_average(self, model: M) -> bool:
        """Whether sums that were taken under different parameters can be averaged."""
        return True

    def total(self, model: M, series: Series, posterior: Posterior) -> Sums:
        """The statistics of one series."""
        terms = functools.partial(self.of_step, end=series.end)
        return _summed(terms, self.first_memory(at_time(model, 0)), model, series, posterior)

    def expected(self, method: Method, model: M, series: Series) -> tuple[Sums, Outcome]:
        """The E-step of one series."""
        steps, outcome = smooth_series(method, model, series)
        if steps.detail is None:
            raise ValueError(
                f"inference: {type(method).__name__} gives no posterior moments for EM; use LBFGS"
            )
        return self.total(model, series, steps.detail), outcome

    def total_backward(
        self,
        backward: Callable[[M, PyTree, Observation, Value], tuple[Value, Estimates[Posterior]]],
        message: Value,
        model: M,
        series: Series,
        stored: PyTree,
    ) -> Sums:
        """`total` within a smoother's backward pass, so that no posterior is stored.

        `backward` is as `Method.backward`, on what is `stored` of a step. The terms must need no memory.
        """

        def terms(model: M, message: Value, y: Observation, now: PyTree) -> tuple[Value, Sums]:
            message, estimates = backward(model, now, y, message)
            return message, self.of_step(model, None, y, estimates.detail, series.end)[1]

        return _summed(terms, message, model, series, stored, reverse=True)


def _summed(
    terms: Callable[[M, Value, Observation, PyTree], tuple[Value, Sums]],
    carry: Value,
    model: M,
    series: Series,
    stored: PyTree,
    reverse: bool = False,
) -> Sums:
    """`terms` gives the next carry and the terms of a step, from what is `stored` of it."""

    def step(
        model: M, both: tuple[Value, Sums], y: Observation, now: PyTree
    ) -> tuple[tuple[Value, Sums], None]:
        carry, term = terms(model, both[0], y, now)
        return (carry, added(both[1], term)), None

    def first_term() -> Sums:
        now = jax.tree.map(lambda x: x[0], stored)
        return terms(at_time(model, 0), carry, series.first(), now)[1]

    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(first_term))
    return joined(sweep(step, (carry, zero), model, series, stored, reverse)[0][1])


class RegimeStatistics(Statistics[M, Posterior, Sums]):
    """Those of a model that can start from guessed regimes."""

    @abc.abstractmethod
    def guessed(self, model: M, series: Series, regimes: Array, leak: float) -> Posterior:
        """A posterior that gives the other regimes the probability `leak`, shared evenly."""


@functools.singledispatch
def statistics_of(model: Model, masks: Masks) -> Statistics:
    """Each family with a closed form registers its own."""
    raise ValueError(
        f"a {type(model).__name__} has no closed-form estimate; use LBFGS or an Optax optimiser"
    )
