"""The verb `study`."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._contracts.model import Model
from .._io.progress import progress_bar
from .._pytrees import checks
from .._pytrees.parameters import Numbers
from .._pytrees.precision import cast_floats, is_x64
from .._runtime.devices import Devices, as_mesh, spans_processes
from .._runtime.memory import accelerator_bytes
from .._runtime.pieces import Turns
from .._runtime.threads import in_order, usable_threads
from .._runtime.user_code import as_module
from .._switching.bound import has_bound
from .._switching.system import JumpModel
from .._tables.arrays import Observations
from .._verbs.keep import as_names
from . import checkpoint as stored
from .bounds import cramer_rao
from .chunk import Runner, Settings, bytes_of_a_run
from .plan import Case, Custom, Estimator, Observe, cases, lay_out
from .result import Study
from .scores import BUILT_IN, REPLACEABLE, ROOTED, Metrics, Scoring

Tree = TypeVar("Tree")

_CHUNK_RUNS, _CHUNK_ENTRIES = 2048, 2**23
_SHARE_OF_MEMORY, _ACCELERATOR_RUNS = 0.25, 2**20
"""Of a chunk on an accelerator. The rest is for scores, XLA's copies and the caller's own arrays."""

_MIN_RUNS_A_THREAD = 64
_MAX_FULL_CHUNKS = 8
"""More threads than this share the memory of so many chunks."""

_SECONDS_BETWEEN_SAVES = 1
_BOUND_RUNS = 500


def study(
    model: Model | Callable[..., Model],
    estimators: Mapping[str, object] | Callable[..., Mapping[str, object]],
    *,
    key: PRNGKeyArray,
    runs: int,
    steps: int | tuple[int, int],
    grid: Mapping[str, object] | None = None,
    verb: Literal["filter", "smooth"] = "filter",
    inputs: Observations | None = None,
    observe: Observe | None = None,
    lost: Numbers | None = None,
    metrics: Metrics | None = None,
    keep: Sequence[str] = (),
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Devices = None,
    progress: bool | None = None,
) -> Study:
    """Simulate from a model, run several estimators on the same draws, and score them.

    Args:
        model: the true model, whose batch axes are a grid; or a function of the keywords of `grid`.
        estimators: by name, a method, a model, a pair (model, method), or a function
            `(true model, y, key) -> Estimate` of one run. It may also be a function that gives this
            dict for each true model.
        key: a random key. The runs are those of `simulate(model, key, steps, runs)`.
        runs: their number, at each point of the grid.
        steps: the length of a run.
        grid: the values of each keyword. Every combination is a point; all share their random numbers.
        verb: whether the methods filter or smooth.
        inputs: u, of shape `(T, nu)`, for all runs.
        observe: a function `(key, y) -> y` of one run, which gives what the estimators see: with
            gaps or outliers, or scans of shape (T, returns, ny) for `PDA`.
        lost: an error, or one for each entry of the state. A run that stays past it for five steps
            is a lost track, which the other metrics then leave out.
        metrics: by name, functions `(Trajectories, Estimate) -> array` of one run.
        keep: the fields that they need beside `mean`, `cov`, `regime_probs` and `loglik`.
        chunk_size: the number of runs in memory at once. The result does not depend on it.
        checkpoint: a file that records the progress. The same call resumes from it.
        mesh: the devices that share the runs; by default all, on every host, or every core of a CPU.
        progress: whether to show a bar; by default in a terminal or a notebook, once the study proves long.
    """
    key, runs = checks.as_key(key, "study"), checks.as_count("runs", runs)
    if runs >= 2**31:
        raise ValueError(f"runs must be under {2**31:,}, not {runs:,}")
    devices = as_mesh(jax.devices() if mesh is None and jax.device_count() > 1 else mesh)
    settings = Settings(
        checks.as_choice("verb", verb, "filter", "smooth"), as_names(keep) or (), devices
    )
    metrics = {name: as_module(f"metrics[{name!r}]", fn) for name, fn in (metrics or {}).items()}
    points = lay_out(model, grid)
    if (
        taken := {*metrics, *points.axes} & {*BUILT_IN, "estimator", "bound"} - {*REPLACEABLE}
        or metrics.keys() & points.axes
    ):
        raise ValueError(f"metrics and grid cannot use the name {min(taken)!r}: it is taken")
    observe = None if observe is None else as_module("observe", observe)
    limits = None if lost is None else np.ravel(checks.as_numbers("lost", lost)).astype(float)
    if limits is not None and not (limits > 0).all():
        raise ValueError(
            f"lost must be positive, with inf for an entry that has no limit, not {lost}"
        )
    planned = cases(points, estimators, steps, inputs, observe, verb, devices)
    chunk_size = None if chunk_size is None else checks.as_count("chunk_size", chunk_size)
    threads = 1 if devices is not None else _threads(min(runs, chunk_size or runs))
    count = 1 if devices is None else devices.size
    if chunk_size is None and (memory := accelerator_bytes()):
        fitting = int(_SHARE_OF_MEMORY * memory) // bytes_of_a_run(planned[0], settings, key)
        chunk_size = count * max(1, min(fitting, _ACCELERATOR_RUNS))
    size = _chunk_size(planned[0], runs, chunk_size, count, threads)

    definitions = [*map(_definition, planned), *points.axes.items()]
    definitions += [x for x in (observe, limits) if x is not None]
    identity = stored.identity(definitions, key, runs, verb, metrics)
    ledger = stored.Ledger(
        identity, [0] * len(planned), [{} for _ in planned], {}, checks.float_type().name
    )
    turns = Turns(threads)
    runners = [
        Runner(case, settings, Scoring(case.truth._geometry, metrics, limits), key, size, turns)
        for case in planned
    ]
    leads = not spans_processes(devices) or jax.process_index() == 0
    if checkpoint is not None:
        ledger = stored.read(checkpoint, ledger, runs, spans_processes(devices))
        if ledger.probe and not ledger.agrees(runners[0](0, 1)[1]):
            raise stored.mismatch(checkpoint)

    def save() -> float:
        if checkpoint is not None and leads:
            stored.write(checkpoint, ledger)
        return time.monotonic()

    saved = save()  # so that a path that cannot be written fails at once
    chunks = (
        (i, first, min(size, runs - first))
        for i, done in enumerate(tuple(ledger.done))
        for first in range(done, runs, size)
    )
    results = in_order(lambda chunk: (chunk, runners[chunk[0]](*chunk[1:])), chunks, threads)
    with (
        contextlib.closing(results),
        progress_bar(
            progress if leads else False, "study", "runs", runs * len(planned), sum(ledger.done)
        ) as bar,
    ):
        for (i, _, count), (tally, probe) in results:
            ledger.probe = ledger.probe or probe
            ledger.add(i, count, tally)
            bar.update(count)
            saved = save() if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES else saved
    save()
    bound = (
        _bound(planned, key, tuple(map(len, points.axes.values()))) if verb == "filter" else None
    )
    names, shared = list(planned[0].estimators), planned[0].truth._geometry.shared
    by_step = None if bound is None else np.sqrt(bound.sum(axis=-1))
    by_state = None if bound is None else np.sqrt(bound.mean(axis=-2))
    rooted = frozenset(ROOTED) - {*metrics}
    return Study(runs, points.axes, by_step, names, ledger.tallies, shared, rooted, by_state)


def _threads(runs: int) -> int:
    """How many share so many runs at once, on one device."""
    return max(1, min(usable_threads(), runs // _MIN_RUNS_A_THREAD))


def _chunk_size(case: Case, runs: int, wanted: int | None, devices: int, threads: int) -> int:
    """That of one thread: a multiple of the devices, that leaves little of the last chunk unused."""
    if wanted is None:
        state: int = getattr(case.truth, "state_dim", 2)
        if isinstance(case.truth, JumpModel) and not case.truth._is_linear:
            state = case.truth._table[0][0]._hidden_dim
        entries = math.prod(case.blank.y.shape[:-1]) * (
            state**2 + 2 * state + (case.truth.observation_dim or 16)
        )
        room = _CHUNK_ENTRIES * min(threads, _MAX_FULL_CHUNKS) // threads
        wanted = devices * threads * max(1, min(_CHUNK_RUNS, room // entries))
    chunks = threads * -(-runs // wanted)
    return devices * -(-runs // (chunks * devices))


def _definition(case: Case) -> object:
    def one(x: Estimator | Custom) -> object:
        if isinstance(x, Estimator):
            return (type(x.job.method).__name__, *_as_run((x.job.method, x.job.model)))
        return x.fn

    estimators = {name: one(x) for name, x in case.estimators.items()}
    truth = _as_run(case.truth)
    return type(truth).__name__, truth, case.blank.y.shape, case.blank.inputs, estimators


def _as_run(tree: Tree) -> Tree:
    """With the values that the study computes with."""
    return tree if is_x64() else cast_floats(tree, np.float32)


def _bound(planned: list[Case], key: PRNGKeyArray, shape: tuple[int, ...]) -> np.ndarray | None:
    """On the variance of each entry at each step."""
    if not all(has_bound(case.truth) for case in planned):
        return None
    each = [
        cramer_rao(c.truth, key, c.blank.steps, _BOUND_RUNS, inputs=c.blank.inputs) for c in planned
    ]
    variances = np.array([np.diagonal(np.asarray(x), axis1=1, axis2=2) for x in each])
    return variances.reshape(*shape, *variances.shape[1:])
