"""Estimates from complete data, and starting values made from guessed regimes."""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._contracts.estimates import Draw, present
from .._contracts.model import Model
from .._contracts.plan import in_form
from .._contracts.results import Trajectories
from .._contracts.series import Series
from .._contracts.statistics import RegimeStatistics
from .._discrete.hidden import HiddenMarkov
from .._numerics.regression import pooled
from .._pytrees.precision import in_float64, widened
from .._runtime.batching import Batched, map_batch
from .._runtime.compiled import Compiled
from .._switching.system import JumpModel
from .._tables.arrays import Observations, read_inputs
from .._tables.bare import check_rows
from .._verbs.entry import takes_data
from .em import EM, maximised, statistics_for
from .fit import pose, refuse_batched
from .fitter import Problem
from .scales import level_and_spread
from .space import Free, Params
from .starts.sample import Sample
from .starts.seeds import clusterings, one_hot

M = TypeVar("M", bound=Model)

_DOUBT = 0.1
"""The probability that a guessed regime is wrong."""


def fit_complete(
    model: M, data: Trajectories, *, free: Free = None, inputs: Observations | None = None
) -> M:
    """The maximum-likelihood model when the hidden path is known too.

    `data` is what `simulate` returns, or a `Trajectories` with the same fields. `model` gives the
    structure, and the values of what is not `free`. A step with a NaN in its state is left out.
    """
    if not isinstance(data, Trajectories) or data.observations is None:
        raise TypeError("data must be a tm.Trajectories with observations and the hidden path")
    check_rows("data.observations", data.observations, "the hidden path")
    return cast(M, in_float64(lambda: _fit_complete(model, widened(data), free, inputs)))


def _fit_complete(
    model: Model, data: Trajectories, free: Free, inputs: Observations | None
) -> Model:
    problem = _closed_form(model, present(data.observations), free, inputs)
    path = {}
    for name, own in statistics_for(problem).path_shapes(model).items():
        value, shape = getattr(data, name), problem.series.y.shape[:-1] + own
        if isinstance(value, list):
            needs = model._read(data.observations).needs(0)
            given = read_inputs(value, math.prod(own), shape[-1 - len(own)], needs, f"data.{name}")
            value = present(given).reshape(shape)
        if value is None or np.shape(value) != shape:
            raise ValueError(
                f"data.{name} must have shape {shape}, not {None if value is None else np.shape(value)}"
            )
        path[name] = jnp.asarray(value, problem.series.y.dtype if own else jnp.int32)
    return _from_path(problem, Batched(Trajectories(**path), problem.series.y.ndim - 2))


@takes_data
def initial_guess(
    model: Model, y: Observations, *, free: Free = None, inputs: Observations | None = None
) -> Model:
    """Starting values for a hidden Markov or a switching model, from the data.

    It splits the steps into regimes by value, by local mean and by local spread, estimates a model
    from each split, and returns the best after a few EM steps. `model` gives the structure.
    """
    if not isinstance(model, HiddenMarkov | JumpModel):
        raise TypeError(
            f"model must be a HiddenMarkov or a Switching model, not {type(model).__name__}"
        )
    problem = _closed_form(model, y, free, inputs)
    return _from_labels(
        problem, jnp.asarray(_splits(np.asarray(problem.series.y), model.chain.regime_count))
    )


def _closed_form(model: Model, y: Observations, free: Free, inputs: Observations | None) -> Problem:
    problem = pose(model, y, free, inputs=inputs, smooths=True)
    refuse_batched(problem)
    statistics_for(problem).check(model, problem.gaps)
    return problem


def _refit(
    problem: Problem, params: Params, posterior: Callable[..., PyTree], extra: Batched, rounds: int
) -> Params:
    """M-steps on `posterior(model, series, extra)`. One is enough unless the estimate is iterative."""

    def once(_: Array, params: Params) -> Params:
        model = in_form(problem.space.model(params)._sized(problem.extent), problem.form)
        sums = map_batch(
            lambda m, s, x: statistics_for(problem).total(m, s, posterior(m, s, x)),
            model,
            problem.series,
            extra,
        )
        return maximised(problem, params, pooled(sums, extra.ndim))[0]

    return lax.fori_loop(0, rounds, once, params)


@Compiled
def _from_path(problem: Problem, path: Batched) -> Model:
    def certain(model: Model, series: Series, paths: Trajectories) -> PyTree:
        statistics = statistics_for(problem)
        hidden = statistics.hidden_path(model, series, paths)
        return statistics.certain(model, Draw(paths, jnp.array(True), hidden))

    return problem.space.model(_refit(problem, problem.space.start(), certain, path, 12))


@Compiled
def _from_labels(problem: Problem, splits: Array) -> Model:
    def softened(model: Model, series: Series, labels: Array) -> PyTree:
        statistics = cast(RegimeStatistics, statistics_for(problem))
        return statistics.guessed(model, series, labels, _DOUBT)

    def one(labels: Array) -> tuple[Params, Array]:
        params = _refit(
            problem, problem.space.start(), softened, Batched(labels, labels.ndim - 1), 5
        )

        def step(params: Params, _: None) -> tuple[Params, tuple[Params, Array]]:
            following, loglik = EM()._improve(problem, params, jax.random.key(0))
            return following, (params, jnp.nan_to_num(loglik, nan=-jnp.inf))

        return lax.scan(step, params, length=10)[1]

    params, logliks = lax.map(one, splits)
    best = jnp.unravel_index(jnp.argmax(logliks), logliks.shape)
    return problem.space.model(jax.tree.map(lambda x: x[best], params))


def _splits(y: np.ndarray, count: int) -> np.ndarray:
    """The guesses of the regimes that start a preset, numbered by their rising mean."""
    rows = y.reshape(-1, y.shape[-1]).astype(float)
    mean, spread, _ = level_and_spread(rows, (0,))
    rows = (rows - mean) / np.where(spread > 0, spread, 1)
    labels = clusterings(Sample.of(rows[None, None], 0, len(rows)), count)[0, :, : len(rows)]
    members = one_hot(labels, count)
    levels = members @ np.nan_to_num(rows[:, 0]) / np.maximum(members.sum(axis=-1), 1)
    labels = np.take_along_axis(levels.argsort().argsort(), labels, axis=-1)
    return labels.reshape(-1, *y.shape[:-1]).astype(np.int32)
