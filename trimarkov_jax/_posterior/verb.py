"""The verb `sample_parameters`."""

import copy
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from .._contracts.method import Method, serves
from .._contracts.model import Model
from .._discrete.forward_backward import ForwardBackward
from .._estimation import constraints as c
from .._estimation.entry_names import label_of
from .._estimation.fit import pose
from .._estimation.fitter import Problem, Status, each_fit
from .._estimation.lbfgs import LBFGS
from .._estimation.search import End, Search
from .._estimation.space import Free, Params, matches
from .._estimation.summary import share_of
from .._field.methods import ExactField
from .._generalized.laplace import Laplace
from .._generalized.model import Generalized
from .._io.progress import progress_bar
from .._linear.kalman import Kalman
from .._linear.parallel import ParallelKalman
from .._linear.square_root import SquareRoot
from .._linear.system import LinearModel
from .._nonlinear.fixed_lag import FixedLag
from .._particle.filter import Bootstrap
from .._pytrees import checks
from .._pytrees.parameters import changed, leaves
from .._pytrees.precision import float64_if, widened
from .._runtime.compiled import OptimiserJit
from .._runtime.devices import Devices, as_mesh
from .._runtime.user_code import Function
from .._switching.exact import ExactSwitching
from .._switching.rao_blackwell import RaoBlackwell
from .._switching.single_path import KnownRegimes
from .._tables.arrays import Observations
from .._tables.panel import Panel
from .._verbs.dispatch import METHODS
from .._verbs.entry import names_of, takes_data
from .priors import Flat, Given, Prior
from .result import Fault, Posterior, Source
from .run import MOVES_A_CALL, Run, Trace
from .samplers import NUTS, ParameterSampler, ParticleMH, blackjax
from .target import Target

Data = TypeVar("Data")

_EXACT = (
    Kalman,
    SquareRoot,
    ParallelKalman,
    ForwardBackward,
    ExactSwitching,
    KnownRegimes,
    ExactField,
)
_REACHABLE = -10
"""A plateau of the log-density above this, from the centre, is one that a chain will find."""


@takes_data
def sample_parameters(
    model: Model | Callable[[Params], Model],
    y: Observations,
    *,
    key: PRNGKeyArray | None = None,
    free: Free = None,
    params: Params = None,
    log_prior: Callable[[Params], Array] | Mapping[str, object] | None = None,
    method: ParameterSampler | None = None,
    inference: Method | None = None,
    inputs: Observations | None = None,
    per_series: bool = False,
    chains: int = 4,
    warmup: int = 400,
    draws: int = 1000,
    progress: bool | None = None,
    mesh: Devices = None,
) -> Posterior:
    """Draw the parameters from their posterior. All chains and series run as one batch.

    Args:
        model: as for `fit`, as are `y`, `free`, `params`, `inputs`, `per_series`, `progress` and `mesh`.
        key: a random key; it is required.
        log_prior: a function of the values, as in `Fit.params`, that gives their log-density and
            replaces the default priors. Or a mapping from some names to objects with `log_prob`, such
            as NumPyro's distributions. The constraints' Jacobians are added.
        method: `NUTS()`; or `ParticleMH()`, the default if the likelihood is random.
        inference: the method that computes the likelihood; for `ParticleMH`, by default an unbiased one.
        chains: their number, for each fit.
        warmup: the moves of each chain that adapt it, and are dropped.
        draws: those of each chain that are kept.
    """
    given = dict(locals())
    # Each move is accepted by the difference of two large log-densities, which float32 blurs.
    with float64_if(True):
        parts = _sampled(**given | {"y": _own_copy(widened(y)), "inputs": _own_copy(inputs)})
    return Posterior(*parts)


def _own_copy(data: Data) -> Data:
    """The result keeps the data, which the caller may go on to change."""
    if isinstance(data, list | tuple):
        return cast(Data, [_own_copy(x) for x in data])
    return data if isinstance(data, Panel | Array) else copy.deepcopy(data)


def _sampled(
    model: Model | Callable[[Params], Model],
    y: Observations,
    key: PRNGKeyArray | None,
    free: Free,
    params: Params,
    log_prior: Callable[[Params], Array] | Mapping[str, object] | None,
    method: ParameterSampler | None,
    inference: Method | None,
    inputs: Observations | None,
    per_series: bool,
    chains: int,
    warmup: int,
    draws: int,
    progress: bool | None,
    mesh: Devices,
) -> tuple[Run, Trace, Source]:
    for_mode, for_chains, for_later = jax.random.split(checks.as_key(key, "sample_parameters"), 3)
    chains, warmup = checks.as_count("chains", chains), checks.as_count("warmup", warmup)
    draws, per_series = checks.as_count("draws", draws, 4), checks.as_flag("per_series", per_series)
    function = None if isinstance(log_prior, Mapping) else log_prior
    posed = functools.partial(
        pose,
        model,
        y,
        free,
        params,
        inputs=inputs,
        key=for_mode,
        per_series=per_series,
        log_prior=function,
    )
    problem = posed(inference=inference)
    if not checks.is_concrete(problem):
        raise ValueError(
            "sample_parameters adapts on the host, so it needs concrete values: call it outside jit"
        )
    start = problem.space.model(problem.space.start())
    sampler = _choose_sampler(method, problem.inference)
    if isinstance(sampler, ParticleMH) and not _is_unbiased(problem.inference, start):
        if inference is not None:
            raise ValueError(
                f"inference: the likelihood of {type(inference).__name__} is biased, which ParticleMH "
                "cannot correct; use a particle filter"
            )
        problem = posed(inference=_unbiased(start, sampler.particles))
    problem, chosen = changed(problem, mesh=as_mesh(mesh, y)), problem.inference
    names = _names(problem, per_series)
    given = _given_priors(log_prior, names)
    table = names_of(y, inputs, start.observation_dim, per_series)
    ids, mode = table and table.series, None
    if not problem.inference.random:
        problem, end = Search(LBFGS(300, 1e-5), 1, per_series, None).run(problem, for_mode, False)
        mode = _usable_mode(problem, end, ids)
    target = _target(problem, mode, given, per_series)
    faults = (
        [] if log_prior is None else _improper(problem, target, for_mode, per_series, names, ids)
    )
    run = Run(sampler, problem, target, per_series)
    total = sum(-(-x // MOVES_A_CALL) * MOVES_A_CALL for x in (warmup, draws))
    with progress_bar(progress, "sample", "moves", total) as bar:
        trace = run.sample(for_chains, chains, warmup, draws, bar)
    if not per_series and not np.isfinite(trace.log_density).any():
        raise ValueError(
            "the posterior density is zero or not finite at the start; check the model's values and log_prior"
        )
    return run, trace, Source(y, inputs, chosen, table, for_later, list(names), faults)


def _choose_sampler(method: object, inference: Method) -> ParameterSampler:
    method = (ParticleMH if inference.random else NUTS)() if method is None else method
    if not isinstance(method, ParameterSampler):
        raise TypeError(
            "method must be NUTS() or ParticleMH()"
            + "; a filter goes in inference=" * isinstance(method, Method)
        )
    if isinstance(method, NUTS):
        if inference.random:
            raise ValueError(
                "method: NUTS needs a likelihood that is not random, unlike "
                f"{type(inference).__name__}'s; use ParticleMH()"
            )
        blackjax()
    return method


def _is_unbiased(method: Method, model: Model) -> bool:
    """A user's own method is taken at its word."""
    if isinstance(method, Laplace):
        return method.samples > 0
    if isinstance(method, FixedLag):
        return isinstance(model, LinearModel)
    return isinstance(method, (*_EXACT, Bootstrap, RaoBlackwell)) or not isinstance(method, METHODS)


def _unbiased(model: Model, particles: int) -> Method:
    if isinstance(model, Generalized):
        return Laplace(particles)
    return (
        RaoBlackwell(particles) if serves(RaoBlackwell, model, "filter") else Bootstrap(particles)
    )


def _names(problem: Problem, per_series: bool) -> dict[str, int]:
    """Of the constraints, with the number of coordinates of each."""
    found = {}

    def note(problem: Problem) -> None:
        tree = problem.space.constraints()
        marked = jax.tree.map(
            lambda x: len(x.free) if c.is_constraint(x) else None, tree, is_leaf=c.is_constraint
        )
        found.update({label_of(leaf.name): leaf.value for leaf in leaves(marked)})

    eqx.filter_eval_shape(lambda own: each_fit(note, per_series, changed(own, mesh=None)), problem)
    return found


def _given_priors(log_prior: object, names: Mapping[str, int]) -> list[Prior | None]:
    if not isinstance(log_prior, Mapping):
        return [None if log_prior is None else Flat()] * len(names)
    found: dict[str, Prior | None] = dict.fromkeys(names)
    for name, law in log_prior.items():
        if not (named := [x for x in names if matches(re.escape(str(name)), x)]):
            raise ValueError(
                f"log_prior names {name!r}, but the free parameters are {', '.join(names)}"
            )
        if not callable(log_prob := getattr(law, "log_prob", None)):
            raise TypeError(
                f"log_prior[{name!r}] must have a method log_prob, which a {type(law).__name__} lacks"
            )
        found |= dict.fromkeys(
            named, Given(Function(functools.partial(log_prob)), type(law).__name__)
        )
    return list(found.values())


def _usable_mode(problem: Problem, end: End, ids: Sequence[str] | None) -> Params:
    """Where the likelihood has no maximum, a prior may still make a posterior, so the start serves."""
    status = np.asarray(end.status)
    if (bad := status == Status.BAD_START).all():
        raise ValueError(
            f"the likelihood or log_prior is not finite at the starting values{share_of(bad, ids)}"
        )
    failed = bad | (status == Status.UNBOUNDED)

    def choose(fitted: Array, start: Array) -> np.ndarray:
        flags = failed.reshape(failed.shape + (1,) * (fitted.ndim - failed.ndim))
        return np.where(flags, np.asarray(start), np.asarray(fitted))

    fitted, start = (eqx.filter(x, eqx.is_array) for x in (end.params, problem.space.start()))
    return eqx.combine(jax.tree.map(choose, fitted, start), end.params)


def _improper(
    problem: Problem,
    target: Target,
    key: PRNGKeyArray,
    per_series: bool,
    names: Mapping[str, int],
    ids: Sequence[str] | None,
) -> list[Fault]:
    """Of the user's priors. If every chain would be lost, that is an error."""
    heights, faults = np.asarray(_plateaus(problem, target, key, per_series)), []
    for name, own in zip(
        names, np.split(heights, np.cumsum(list(names.values()))[:-1], axis=-1), strict=True
    ):
        height = own.max(axis=-1, initial=-np.inf)
        if (flat := height > -np.inf).any():
            text = (
                f"posterior is improper{share_of(flat, ids)}: its density does not fall as {name} "
                "goes to an end of its range"
            )
            if (height > _REACHABLE).all():
                raise ValueError(f"log_prior: the {text}; give {name} a proper prior")
            faults.append(Fault(flat, f"The {text}. Give it a proper prior."))
    return faults


@OptimiserJit
def _target(
    problem: Problem, mode: Params | None, given: list[Prior | None], per_series: bool
) -> Target:
    return each_fit(lambda own, mode: Target.around(own, mode, given), per_series, problem, mode)


@OptimiserJit
def _plateaus(problem: Problem, target: Target, key: PRNGKeyArray, per_series: bool) -> Array:
    return each_fit(lambda own, target: target.plateaus(own, key), per_series, problem, target)
