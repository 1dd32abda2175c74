"""The verb `fit`."""

import functools
import math
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree
from tqdm import tqdm

from .._contracts.method import Method
from .._contracts.model import Model
from .._io.progress import Pace, progress_bar
from .._linear.classical import LinearGaussian
from .._linear.kalman import Kalman
from .._linear.lean import Lean
from .._pytrees import checks
from .._pytrees.parameters import changed, leaves
from .._runtime.batching import GROUP, Batched, batch_shape, series_keys, while_running
from .._runtime.compiled import Compiled, OptimiserJit
from .._runtime.devices import Devices, as_mesh, everywhere, spans_processes
from .._runtime.user_code import as_module
from .._tables.arrays import Observations, as_data
from .._tables.panel import Panel
from .._verbs.attempts import merged, reads_structure
from .._verbs.dispatch import check_model, choose_method
from .._verbs.job import Job, in_one_type
from .._verbs.resolution import check_resolution
from .constraints import coordinate_count
from .em import EM, ClosedForm
from .fitter import Count, Fitter, Problem, Progress, Status, each_fit
from .floor import binds, floor_of, has_floor
from .gradient import Optimiser
from .lbfgs import LBFGS
from .priors import by_field
from .result import Fit
from .scales import Scales
from .space import Built, Fields, Free, Params
from .structure import lasting_structure

Carry = tuple[Progress, PyTree]
"""The progress of each start, and the state of the fitter there."""

_MOVES_A_TURN = 4


def fit(
    model: Model | Callable[[Params], Model],
    y: Observations,
    *,
    free: Free = None,
    params: Params = None,
    method: Fitter | optax.GradientTransformation | None = None,
    inference: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
    per_series: bool = False,
    log_prior: Callable[[Params], Array] | None = None,
    starts: int = 1,
    max_steps: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Devices = None,
) -> Fit:
    """Maximise the likelihood.

    Args:
        model: a model, whose values are the start; or a function `build(params)` that returns one.
        y: the observations, as for `filter`.
        free: the fields of the model to fit; by default all constant ones but the initial law. A
            name serves every field whose path contains it. A mapping gives each name a boolean mask,
            "diagonal" or "stable".
        params: the start for `build`: a pytree of numbers, arrays and constraints such as `Positive`.
        method: `LBFGS()`, the default; an Optax optimiser; `EM()`, `StochasticEM()` or `ICE()`.
        inference: the method that computes the likelihood; by default that of `filter`.
        inputs: u, as for `filter`.
        key: a random key, for a method that draws. Extra starts use a fixed one by default.
        per_series: fit each series by itself, instead of one model to all.
        log_prior: a function of the fitted values, added to the log-likelihood.
        starts: the number of starts, run as a batch; all but the first are random. The best wins.
        max_steps: replaces the method's own limit; 1,000 for an Optax optimiser.
        batch_size: for an Optax optimiser, the number of series in each minibatch.
        progress: whether to show a bar; by default on a terminal, once the fit proves long.
        mesh: devices that share the series, as for `filter`.
    """
    fitter = _choose_fitter(method, max_steps, batch_size)
    starts = checks.as_count("starts", starts)
    problem = pose(
        model,
        y,
        free,
        params,
        inference,
        inputs,
        key,
        per_series,
        log_prior,
        isinstance(fitter, ClosedForm),
    )
    problem = changed(problem, mesh=as_mesh(mesh, y))
    if isinstance(fitter, EM) and fitter.prior:
        problem = changed(problem, pseudo=by_field(fitter.prior, problem.space))
    if fitter.random or batch_size:
        key = checks.as_key(key, "minibatches" if batch_size else type(fitter).__name__)
    key = jax.random.key(0) if key is None else checks.as_key(key, "fit")
    if isinstance(fitter, ClosedForm) and not per_series:
        refuse_batched(problem)
    first = _lean(fitter, problem)
    carry = _begin(fitter, first, key, starts, per_series)
    if not checks.is_concrete(carry):
        carry = _advance(fitter, problem, carry, jnp.int32(2**30), per_series)
        return _finish(problem, carry[0], key, per_series)
    with progress_bar(progress, "fit", "iterations") as bar:
        start, carry = carry, _to_the_end(fitter, first, carry, per_series, bar)
        in_doubt = np.asarray(carry[0].met_nan) & (np.asarray(carry[0].status) != Status.CONVERGED)
        if first is not problem and in_doubt.any():
            carry = _to_the_end(fitter, problem, merged(in_doubt, start, carry), per_series, bar)
        else:
            problem = first
    out = _finish(problem, carry[0], key, per_series)
    if batch_size:  # the loop saw only estimates of it
        out = changed(out, loglik=_loglik(problem, out.params, key))
    check_resolution(out.model, problem.series.y)
    history = jnp.asarray(np.asarray(out.history)[..., : np.max(np.asarray(out.steps)) + 1])
    labels = y._labels(out.model.observation_dim) if isinstance(y, Panel) else None
    return changed(out, history=history)._labelled(labels)


def _lean(fitter: Fitter, problem: Problem) -> Problem:
    """A gradient fit tries the lean pass first. A start that this may have stopped runs again."""
    if (
        problem.structure is None
        or isinstance(fitter, ClosedForm)
        or type(problem.inference) is not Kalman
    ):
        return problem
    return changed(problem, inference=Lean()) if problem.structure.independent_sensors else problem


def _to_the_end(
    fitter: Fitter, problem: Problem, carry: Carry, per_series: bool, bar: tqdm
) -> Carry:
    """Short calls leave room for the bar, and for the user to interrupt."""
    pace = Pace(50, fixed=spans_processes(problem.mesh))
    while (np.asarray(carry[0].status) == Status.RUNNING).any():
        with pace as moves:
            carry = jax.block_until_ready(
                _advance(fitter, problem, carry, np.int32(moves), per_series)
            )
        bar.update(max(int(np.max(np.asarray(carry[0].steps))) - bar.n, 0))
    return carry


def pose(
    model: Model | Callable[[Params], Model],
    y: Observations,
    free: Free = None,
    params: Params = None,
    inference: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
    per_series: bool = False,
    log_prior: Callable[[Params], Array] | None = None,
    smooths: bool = False,
) -> Problem:
    """Check the arguments of a fit."""
    space = None
    if not isinstance(model, Model) and callable(model):
        if params is None or free is not None:
            raise ValueError(
                "params are required with a function that builds the model, and free does not apply"
            )
        space = Built.of(model, params)
        model = space.model(space.start())
    elif params is not None:
        raise ValueError(
            "params go with a function that builds the model; for a model, name its free fields"
        )
    method = choose_method(model, inference, "smooth" if smooths else "filter")
    job = Job.of("filter", check_model(model), y, method, inputs, key, is_start=True)
    _, model, series = in_one_type(None, check_model(model), job.series)
    batch_shape(model=model, y=series)
    space = space or Fields.of(model, free, per_series).meeting(series, per_series)
    if (
        not any(choice.entries for choice in space.choices)
        if isinstance(space, Fields)
        else not coordinate_count(space.params)
    ):
        raise ValueError(
            "free leaves nothing to fit; note that a variance or probability that starts at zero stays zero"
        )
    if isinstance(space, Fields):
        model._check_free(space.masks())
    gaps = as_data(job.series.y, cast(np.ndarray | None, job.series.length)).gaps(0)
    prior = None if log_prior is None else as_module("log_prior", log_prior)
    floor = None
    if smooths and isinstance(space, Fields) and has_floor(model, space.masks()):
        floor = floor_of(Scales.of(series.y, per_series), series.y.dtype)
    valid = job.valid if isinstance(space, Fields) else None
    structure = (
        lasting_structure(space, cast(LinearGaussian, model))
        if reads_structure(method, model)
        else None
    )
    return Problem(
        space, series, method, prior, bool(job.complete), gaps, None, valid, floor, {}, structure
    )


def refuse_batched(problem: Problem) -> None:
    if isinstance(problem.space, Fields):
        free = {choice.name for choice in problem.space.choices}
        if names := [x.name for x in leaves(problem.space.template) if x.batch_shape]:
            name = next((name for name in names if name in free), names[0])
            raise ValueError(
                f"{name} has batch axes: closed-form methods pool one model, or need per_series=True"
            )


def _choose_fitter(method: object, max_steps: int | None, batch_size: int | None) -> Fitter:
    steps = None if max_steps is None else checks.as_count("max_steps", max_steps)
    if isinstance(method, optax.GradientTransformation):
        return Optimiser(
            steps or 1000,
            method,
            None if batch_size is None else checks.as_count("batch_size", batch_size),
        )
    if batch_size is not None:
        raise ValueError("batch_size needs an Optax optimiser as the method")
    method = LBFGS() if method is None else method
    if not isinstance(method, Fitter):
        hint = "; a filter goes in inference=" if isinstance(method, Method) else ""
        raise TypeError(
            f"method must be LBFGS(), EM(), StochasticEM(), ICE() or an Optax optimiser{hint}"
        )
    return method if steps is None else changed(method, max_steps=steps)


_loglik = Compiled(Problem.loglik)


@OptimiserJit
def _begin(
    fitter: Fitter, problem: Problem, key: PRNGKeyArray, starts: int, per_series: bool
) -> Carry:
    def one(problem: Problem, key: PRNGKeyArray) -> Carry:
        fitter._check(problem)
        size, dtype = coordinate_count(problem.space.constraints()), problem.series.y.dtype
        theta = jnp.zeros((starts, size), dtype)
        if starts > 1:
            for_starts, key = jax.random.split(key)
            theta = theta.at[1:].set(0.7 * jax.random.normal(for_starts, (starts - 1, size), dtype))
        return jax.vmap(functools.partial(fitter.begin, problem), (0, None))(theta, key)

    return each_fit(
        one,
        per_series,
        problem,
        series_keys(key, batch_shape(problem=problem) if per_series else ()),
    )


@OptimiserJit
def _advance(
    fitter: Fitter, problem: Problem, carry: Carry, moves: Count, per_series: bool
) -> Carry:
    def one(problem: Problem, carry: Carry, moves: Count = moves) -> Carry:
        if len(carry[0].steps) > 1:
            return jax.vmap(lambda c: fitter.advance(problem, c, moves))(carry)
        return jax.tree.map(
            lambda x: x[None], fitter.advance(problem, jax.tree.map(lambda x: x[0], carry), moves)
        )

    if not per_series or math.prod(batch := batch_shape(problem=problem)) <= 2 * GROUP:
        return each_fit(one, per_series, problem, carry)
    carry = while_running(
        functools.partial(one, moves=_MOVES_A_TURN),
        lambda carry: (carry[0].status == Status.RUNNING).any(axis=-1),
        changed(problem, mesh=None),
        Batched(carry, len(batch)),
        turns=moves // _MOVES_A_TURN + 1,
        mesh=problem.mesh,
    )
    return everywhere(carry, problem.mesh)


@OptimiserJit
def _finish(problem: Problem, progress: Progress, key: PRNGKeyArray, per_series: bool) -> Fit:
    sizes = []

    def one(problem: Problem, starts: Progress) -> tuple[Model, Params, *tuple[Array, ...]]:
        # A start that has found a maximum beats one that is running off to an unbounded likelihood.
        at_floor = jax.vmap(lambda own: binds(own.params, problem.floor))(starts)
        sound = starts.status == Status.CONVERGED
        sound &= ~at_floor | ~(sound & ~at_floor).any()
        best = jnp.argmax(jnp.where(sound | ~sound.any(), starts.objective, -jnp.inf))
        end = jax.tree.map(lambda x: x[best], starts)
        params = eqx.combine(end.params, problem.space.start())
        steps = jnp.maximum(end.steps, 0)
        history = end.history[jnp.minimum(jnp.arange(len(end.history)), steps)]
        sizes.append(coordinate_count(problem.space.constraints()))
        model = problem.space.model(params)
        return (
            model,
            params,
            end.objective - problem.prior(params),
            history,
            steps,
            problem.count(),
            end.status,
            at_floor[best],
        )

    model, params, loglik, history, steps, count, status, at_floor = each_fit(
        one, per_series, problem, progress
    )
    if isinstance(problem.space, Fields):  # the fixed fields need no batch axes
        model = problem.space.model(params)
    return Fit(
        model,
        params,
        loglik,
        status == Status.CONVERGED,
        history,
        steps,
        sizes[0],
        count,
        status,
        at_floor,
        problem,
        key,
        per_series,
    )
