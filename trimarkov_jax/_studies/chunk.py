"""One chunk of runs: simulate, estimate, score, reduce."""

import contextlib
import functools
import itertools
from collections.abc import Generator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from .._contracts.estimates import Pass, present
from .._contracts.method import Method, smooth_series
from .._contracts.model import Model
from .._contracts.results import Estimate, Trajectories
from .._contracts.series import Series
from .._pytrees.parameters import TimeVarying, changed
from .._runtime.batching import Batched, series_keys, vmap_batch
from .._runtime.compiled import Compiled
from .._runtime.devices import AnyMesh, everywhere, spans_processes
from .._runtime.memory import peak_bytes
from .._runtime.pieces import Turns
from .._runtime.user_code import invoke
from .._verbs.execute import execute, where_valid
from .._verbs.job import Job
from .._verbs.keep import as_estimate, select
from .._verbs.planner import plan_of
from .._verbs.resolution import is_resolved
from .._verbs.simulation import draw_batch
from .moments import Moments, Tally
from .plan import Case, Custom, Estimator, observed
from .scores import LOST, NEEDED, Scoring, score

PROBED_RUNS = 8


class Settings(NamedTuple):
    """What all chunks of a study share. It selects the compiled code."""

    verb: str
    keep: tuple[str, ...]
    mesh: AnyMesh | None


class Runner:
    """Runs the chunks of one case. Several threads may call it at once."""

    def __init__(
        self,
        case: Case,
        settings: Settings,
        scoring: Scoring,
        key: PRNGKeyArray,
        size: int,
        turns: Turns,
    ) -> None:
        self._case, self._settings, self._scoring, self._key = case, settings, scoring, key
        self._blank = changed(case.blank, y=np.zeros((size, *case.blank.y.shape), bool))
        self._timed = turns.timed

    def __call__(self, first: int, count: int) -> tuple[Tally, dict[str, np.ndarray]]:
        """The moments of `count` runs from number `first`, and a sum of each metric of the first few."""
        case, settings, timed = self._case, self._settings, self._timed
        start = np.asarray(first, np.uint32)
        runs, _ = timed(draw_batch, case.truth, self._blank, self._key, settings.mesh, start)
        seen = runs
        if case.observe is not None:
            seen = timed(observed, case.observe, runs, self._key, start, settings.mesh)[0]
        scored, times = [], {}
        for i, (name, estimator) in enumerate(case.estimators.items()):
            with _blaming(name):
                estimate, seconds = self._estimated(estimator, seen, start)
                times[f"{i}/time"] = Moments(1, seconds / len(self._blank.y), np.float64(0))
                scored.append(timed(_score, runs, estimate, self._scoring, settings.mesh)[0])
        drops_lost = self._scoring.limits is not None
        reduced = timed(_reduce, scored, np.asarray(count), drops_lost, settings.mesh)[0]
        tally, probe = jax.device_get(reduced)
        merged = {
            name: functools.reduce(
                Moments.merge, (Moments(*share).on_host() for share in zip(*x, strict=True))
            )
            for name, x in tally.items()
        }
        return merged | times, {name: x.ravel()[:PROBED_RUNS] for name, x in probe.items()}

    def _estimated(
        self, estimator: Estimator | Custom, runs: Trajectories, first: np.ndarray
    ) -> tuple[Estimate, float]:
        """With its seconds. Runs that fail are made again on square roots, in the same type."""
        spent = []

        def run(estimator: Estimator | Custom) -> Estimate:
            out, seconds = self._timed(_estimate, estimator, runs, self._key, first, self._settings)
            spent.append(seconds)
            return out

        if isinstance(estimator, Custom):
            return run(estimator), sum(spent)
        blank = estimator.job.series
        job = changed(estimator.job, series=changed(blank, y=runs.observations))

        def attempt(job: Job) -> Estimate:
            return run(changed(estimator, job=changed(job, series=blank)))

        return execute(plan_of(job, "study"), job, attempt), sum(spent)


def bytes_of_a_run(case: Case, settings: Settings, key: PRNGKeyArray) -> int:
    """From the trace of a chunk of one, so that particles and the user's own estimators count too."""
    blank, first = changed(case.blank, y=np.zeros((1, *case.blank.y.shape), bool)), np.uint32(0)

    def one() -> list[object]:
        seen = runs = draw_batch(case.truth, blank, key, None, first)
        if case.observe is not None:
            seen = observed(case.observe, runs, key, first, None)
        held: list[object] = [runs, seen]
        for name, estimator in case.estimators.items():
            if isinstance(estimator, Estimator):
                estimator = changed(estimator, job=changed(estimator.job, mesh=None))
            with _blaming(name):
                held.append(_estimate(estimator, seen, key, first, settings._replace(mesh=None)))
        return held

    return peak_bytes(jax.make_jaxpr(one)().jaxpr)


@contextlib.contextmanager
def _blaming(name: str) -> Generator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"estimators[{name!r}]: {error}") from error


@Compiled
def _estimate(
    estimator: Estimator | Custom,
    runs: Trajectories,
    key: PRNGKeyArray,
    first: ArrayLike,
    settings: Settings,
) -> Estimate:
    y = present(runs.observations)
    keys = series_keys(jax.random.fold_in(key, np.uint32(2**32 - 1)), y.shape[:1], first)
    if isinstance(estimator, Custom):

        def one(custom: Custom, run: tuple[Array, PRNGKeyArray]) -> Estimate:
            if not isinstance(out := invoke(custom.fn, custom.model, *run), Estimate):
                raise ValueError(f"it must return a tm.Estimate, not a {type(out).__name__}")
            return out

        return vmap_batch(one, estimator, Batched((y, keys), 1), mesh=settings.mesh)

    def task(method: Method, model: Model, series: Series) -> Pass[None]:
        smooths = settings.verb == "smooth"
        result = smooth_series(method, model, series) if smooths else method._filter(model, series)
        return select(result, series.y, None, (*NEEDED, *settings.keep))

    job = estimator.job
    if estimator.told:
        job = changed(job, method=changed(job.method, regimes=TimeVarying(present(runs.regimes))))
    y = y.reshape(*y.shape[:2], -1) if job.method._takes_scans else y
    series = changed(job.series, y=y, key=keys if job.method.random else None)
    if y.dtype == jnp.float32:
        job = where_valid(job, is_resolved(job.model, y))
    return as_estimate(*changed(job, series=series).run(task))


@Compiled
def _score(
    runs: Trajectories, estimate: Estimate, scoring: Scoring, mesh: AnyMesh | None
) -> tuple[dict[str, Array], Array]:
    def one(pair: tuple[Trajectories, Estimate]) -> tuple[dict[str, Array], Array]:
        ok = True if pair[1].ok is None else pair[1].ok
        return score(*pair, scoring), jnp.asarray(ok)

    return vmap_batch(one, Batched((runs, estimate), 1), mesh=mesh)


@Compiled
def _reduce(
    scored: list[tuple[dict[str, Array], Array]],
    count: ArrayLike,
    drops_lost: bool,
    mesh: AnyMesh | None,
) -> tuple[Tally, dict[str, Array]]:
    """The moments of each device's share, so that the devices need not wait for each other."""
    devices = 1 if mesh is None else mesh.size
    wanted = jnp.arange(len(scored[0][1])) < count
    shares = jax.tree.map(lambda x: x.reshape(devices, -1, *x.shape[1:]), (scored, wanted))
    out = vmap_batch(
        lambda share: _tally(share[0], share[1], drops_lost), Batched(shares, 1), mesh=mesh
    )
    return everywhere(out, mesh if spans_processes(mesh) else None)


def _tally(
    scored: list[tuple[dict[str, Array], Array]], wanted: Array, drops_lost: bool
) -> tuple[Tally, dict[str, Array]]:
    tally, probe = {}, {}
    scored = [({name: x.astype(float) for name, x in values.items()}, ok) for values, ok in scored]
    for i, (values, ok) in enumerate(scored):
        tally[f"{i}/failed"] = Moments.of((~ok).astype(float), wanted)
        kept = ok & (values[LOST] == 0) if drops_lost and LOST in values else ok
        scored[i] = values, kept
        for name, x in values.items():
            tally[f"{i}/{name}"] = Moments.of(x, wanted & (ok if name == LOST else kept))
            probe[f"{i}/{name}"] = x[:PROBED_RUNS].sum(axis=tuple(range(1, x.ndim)))
    for (i, (a, a_ok)), (j, (b, b_ok)) in itertools.combinations(enumerate(scored), 2):
        if names := paired(
            {n: x.ndim - 1 for n, x in a.items()}, {n: x.ndim - 1 for n, x in b.items()}
        ):
            left, right = (jnp.stack([side[name] for name in names], axis=1) for side in (a, b))
            both = jnp.stack([left, right, left - right], axis=1)
            tally[f"{i}-{j}"] = Moments.of(both, wanted & a_ok & b_ok)
    return tally, probe


def paired(a: dict[str, int], b: dict[str, int]) -> list[str]:
    """The scalar metrics that two estimators share, from the rank of each of their metrics."""
    return sorted(
        name for name in a.keys() - {LOST, "failed", "time"} if a[name] == 0 == b.get(name)
    )
