"""The verb `fit`."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np
import optax
from jax import Array
from jaxtyping import PRNGKeyArray

from .._contracts.estimates import present
from .._contracts.method import Method
from .._contracts.model import Model
from .._particle.filter import Bootstrap
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import changed, leaves, varying_values
from .._pytrees.precision import is_float64
from .._pytrees.transfer import on_device
from .._runtime.batching import batch_shape
from .._runtime.compiled import Compiled
from .._runtime.devices import Devices, as_mesh
from .._runtime.user_code import as_module
from .._switching.system import JumpModel
from .._tables.arrays import Observations, as_data
from .._tables.names import TableNames
from .._tables.scans import first_returns
from .._verbs.described import steps_from, with_steps
from .._verbs.dispatch import check_model, choose_method
from .._verbs.entry import names_of, takes_data
from .._verbs.execute import stop_if_explaining
from .._verbs.job import Job, in_one_type
from .._verbs.padding import Padding
from .._verbs.planner import plan_of_a_fit, with_enough_range
from .constraints import coordinate_count
from .digits import with_enough_digits
from .em import EM, ClosedForm
from .fitter import Fitter, Problem
from .floor import floor_of, has_floor
from .freedom import fitted_lags
from .gradient import Optimiser
from .iterated import IF2
from .iterated_search import iterate
from .lbfgs import LBFGS
from .priors import by_field
from .result import Fit
from .review import reviewed
from .scales import Scales
from .search import Search
from .space import Built, Fields, Free, Params
from .starts.left_out import check_support, started
from .starts.rivals import rival_starts
from .structure import lasting_form

M = TypeVar("M", bound=Model)

_STARTS_AT_ONCE = 4
_PASSES = 100
"""About how many filters a fit costs."""


@takes_data
def fit(
    model: M | Callable[[Params], M],
    y: Observations,
    *,
    free: Free = None,
    params: Params = None,
    method: Fitter | optax.GradientTransformation | optax.MultiSteps | None = None,
    inference: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
    per_series: bool = False,
    log_prior: Callable[[Params], Array] | None = None,
    starts: int | None = None,
    max_steps: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Devices = None,
) -> Fit[M]:
    """Maximise the likelihood.

    Args:
        model: a model, whose values are the start; or a function `build(params)` that returns one.
        y: the observations, as for `filter`.
        free: the fields of the model to fit; by default those that it leaves out, or if there are
            none, all constant ones but the initial law. A name serves every field whose path
            contains it. A mapping gives each name a boolean mask, "diagonal" or "stable".
        params: the start for `build`: a pytree of numbers, arrays and constraints such as `Positive`.
        method: `LBFGS()`, the default; an Optax optimiser; `EM()`, `StochasticEM()`, `ICE()`;
            or `IF2()`, for a model that can only be simulated.
        inference: the method that computes the likelihood; by default that of `filter`.
        inputs: u, as for `filter`.
        key: a random key, for a method that draws. Extra starts use a fixed one by default.
        per_series: fit each series by itself, instead of one model to all.
        log_prior: a function of the fitted values, added to the log-likelihood.
        starts: the model's own start and so many less one at random. Where several maxima are
            usual, starts from the data join them, unless it is 1. `IF2` has 4 by default. The best wins.
        max_steps: replaces the method's own limit; 1,000 for an Optax optimiser.
        batch_size: for an Optax optimiser, the number of series in each minibatch.
        progress: whether to show a bar; by default in a terminal or a notebook, once the fit proves long.
        mesh: devices that share the series, as for `filter`.
    """
    fitter = _choose_fitter(method, max_steps, batch_size)
    starts = None if starts is None else checks.as_count("starts", starts)
    per_series = checks.as_flag("per_series", per_series)
    smooths = isinstance(fitter, ClosedForm)
    if fitter.random or batch_size:
        key = checks.as_key(key, "minibatches" if batch_size else type(fitter).__name__)
    if isinstance(fitter, IF2):
        if inference is not None:
            raise ValueError("inference does not apply to IF2, which is a particle filter itself")
        inference, starts = Bootstrap(fitter.particles), starts or _STARTS_AT_ONCE

    def posed(y: Observations, inference: Method | None) -> Problem:
        given = (free, params, inference, inputs, key, per_series, log_prior, smooths)
        problem = changed(pose(model, y, *given), mesh=as_mesh(mesh, y))
        if isinstance(fitter, EM) and fitter.prior:
            problem = changed(problem, pseudo=by_field(fitter.prior, problem.space))
        if smooths and not per_series:
            refuse_batched(problem)
        return problem

    def solved(problem: Problem) -> tuple[Fit, AnyArray]:
        start = problem.space.model(problem.space.start())
        has_rivals = isinstance(fitter, LBFGS) and starts != 1
        rivals = rival_starts(problem, per_series) if has_rivals else None
        is_rugged = rivals is not None or (has_rivals and isinstance(start, JumpModel))
        width = max(starts or 1, _STARTS_AT_ONCE if is_rugged else 1)
        padding = _padding(fitter, problem, start, per_series)
        search = Search(fitter, width, per_series, padding, starts is not None)
        own_key = _fixed_key() if key is None else checks.as_key(key, "fit")
        if isinstance(fitter, IF2):
            end, (error, traces, theta) = iterate(search, problem, own_key, progress)
            out = Fit._of(end, problem, own_key, search)
            return changed(out, loglik_stderr=error, traces=traces, _theta=theta), end.met_nan
        problem, end = reviewed(search, *search.run(problem, own_key, progress, rivals), own_key)
        out = Fit._of(end, problem, own_key, search)
        if checks.is_concrete(end):
            if batch_size:  # the loop saw only estimates of it
                out = changed(out, loglik=_loglik(problem, out.params, own_key))
            last = np.max(np.asarray(out.steps))
            out = changed(out, history=on_device(np.asarray(out.history)[..., : last + 1]))
        return out, end.met_nan

    out = with_enough_digits(posed, solved, y, inference)
    if present(out._problem).has_panel_times:
        out = changed(out, model=with_steps(out.model, None))
    names = names_of(y, inputs, out.model.observation_dim, per_series)
    if lags := fitted_lags(present(out._problem), per_series):
        names = dataclasses.replace(names or TableNames(), fitted_lags=lags)
    return out._labelled(names)


def _fixed_key() -> PRNGKeyArray:
    """`jax.random.key(0)`, which for the usual generator need not be compiled."""
    if jax.config.values["jax_default_prng_impl"] != "threefry2x32":
        return jax.random.key(0)
    return jax.random.wrap_key_data(on_device(np.zeros(2, np.uint32)))


def _padding(fitter: Fitter, problem: Problem, model: Model, per_series: bool) -> Padding | None:
    if fitter.random or problem.mesh is not None or getattr(fitter, "batch_size", None):
        return None
    if not isinstance(problem.space, Fields) and (model.batch_shape or varying_values(model)):
        return None  # a builder's own arrays cannot be padded
    varying = [leaf for leaf in leaves(model) if leaf.varying]
    if any(x.name in problem.space.start() or x.steps < problem.series.steps for x in varying):
        return None
    return Padding.of(problem.inference, model, problem.series, _PASSES, per_series)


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
    space, left_out, units = None, [], {}
    takes_scans = isinstance(inference, Method) and inference._takes_scans
    if not isinstance(model, Model) and callable(model):
        if params is None or free is not None:
            raise ValueError(
                "params are required with a function that builds the model, and free does not apply"
            )
        space = Built.of(model, params, _type_of(y))
        steps = steps_from(check_model(space.model(space.start())), y)
        space = changed(space, time_step=steps)
        model = space.model(space.start())
    elif params is not None:
        raise ValueError(
            "params go with a function that builds the model; for a model, name its free fields"
        )
    else:
        steps = steps_from(check_model(model), y)
        model = model if steps is None else with_steps(model, steps)
        rough = first_returns(y, present(model.observation_dim)) if takes_scans else y
        model, left_out, units = started(model, rough, inputs, per_series)
    method = choose_method(model, inference, "smooth" if smooths else "filter")
    if method._no_fit:
        raise ValueError(f"inference: {method._no_fit}")
    method = with_enough_range(method, model, np.dtype(np.float64))
    job = Job.of("filter", check_model(model), y, method, inputs, key)
    _, model, series = in_one_type(None, check_model(model), job.series)
    batch_shape(model=model, y=series)
    scaled = changed(series, y=series.y[..., : model.observation_dim]) if takes_scans else series
    space = space or changed(
        Fields.of(model, free, per_series, left_out).meeting(scaled, per_series), units=units
    )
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
        check_support(
            model, job.series, per_series, {x.name: len(x.entries) for x in space.choices}
        )
    gaps = as_data(job.series.y, cast(np.ndarray | None, job.series.length)).gaps(0)
    prior = None if log_prior is None else as_module("log_prior", log_prior)
    floor = None
    if smooths and isinstance(space, Fields) and has_floor(model, space.masks()):
        floor = floor_of(Scales.of(series.y, per_series), series.y.dtype)
    valid = job.valid if isinstance(space, Fields) else None
    plan = plan_of_a_fit(
        changed(job, method=method, model=model), smooths, lasting_form(space, model)
    )
    stop_if_explaining(plan)
    first, last = plan.attempts[0], plan.attempts[-1]
    return Problem(
        space,
        series,
        last.method,
        prior,
        None if job.complete is None else bool(job.complete),
        gaps,
        None,
        valid,
        floor,
        {},
        last.form,
        shortcut=first.method if first.is_shortcut else None,
        shortcut_form=first.form,
        has_panel_times=steps is not None,
    )


def _type_of(y: Observations) -> np.dtype:
    return checks.float_type(np.float64 if is_float64(y) else np.float32)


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
    if isinstance(method, optax.MultiSteps):
        method = method.gradient_transformation()
    if isinstance(method, optax.GradientTransformation):
        size = None if batch_size is None else checks.as_count("batch_size", batch_size)
        return Optimiser(steps or 1000, method, size)
    if batch_size is not None:
        raise ValueError("batch_size needs an Optax optimiser as the method")
    method = LBFGS() if method is None else method
    if not isinstance(method, Fitter):
        hint = "; a filter goes in inference=" if isinstance(method, Method) else ""
        raise TypeError(
            f"method must be LBFGS(), EM(), StochasticEM(), ICE(), IF2() or an Optax optimiser{hint}"
        )
    return method if steps is None else changed(method, max_steps=steps)


_loglik = Compiled(Problem.loglik)
