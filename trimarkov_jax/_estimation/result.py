"""The result of a fit."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Generic, NamedTuple, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._contracts.columns import as_level
from .._contracts.estimates import present
from .._contracts.model import Model
from .._contracts.results import Labelled
from .._engine import is_eager, package_settings
from .._particle.gradients import DiscreteDraw
from .._particle.method import ParticleMethod
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Unchecked, changed, leaves, unchecked
from .._pytrees.precision import float64_if, for_caller
from .._pytrees.transfer import on_device
from .._runtime.batching import batch_shape
from .._runtime.compiled import OptimiserJit
from .._runtime.devices import spans_processes
from .._switching.rao_blackwell import RaoBlackwell
from .._tables.frames import Frame
from .._tables.labels import frame_by_series
from .._tables.names import TableNames
from .batches import joined, selected
from .closures import with_plain_functions
from .differences import curvature_by_differences
from .entry_names import label_of
from .fitter import Problem, Status, each_fit
from .iterated_search import Passes, Traces
from .noisy_curvature import MOST_PARAMETERS, noisy_curvature, unknown_curvature
from .profile import Profile, Profiler
from .search import End, Search
from .seasons import left_out_seasons
from .space import Params
from .summary import MAX_PARAMETERS, entries, share_of, summary_of
from .uncertainty import AT_EDGE, VANISHING, Curvature, exact_curvature, standard_errors

M = TypeVar("M", bound=Model, covariant=True)

_REASONS = {
    Status.OUT_OF_STEPS: "it ran out of steps; raise max_steps",
    Status.STALLED: "no step improved on this point; the likelihood may be rough or have no maximum",
    Status.BAD_START: "the likelihood or its gradient is not finite at the starting values",
    Status.UNBOUNDED: "the likelihood has no maximum: variances go to zero, as for constant values",
    Status.TOO_SHORT: "it has fewer values than there are parameters and diffuse states",
    Status.SADDLE: "it is at a saddle, which LBFGS or another start would leave",
    Status.UNCONFIRMED: "no second start reached this likelihood; raise iterations or starts",
    Status.NO_PARTICLE: "at some step every particle was impossible; change the start or add particles",
    Status.TOO_COARSE: "float32 cannot hold the data as finely as the noise needs; pass float64",
}
_FAILED = (Status.BAD_START, Status.UNBOUNDED)
_CAUSES = {status: status.name.lower().replace("_", " ") for status in Status}


class Findings(NamedTuple):
    """`seasons` has for each fit the period that its residuals show, or 0."""

    stderr: Params | None
    seasons: Int[np.ndarray, " series"]


class LikelihoodRatio(NamedTuple):
    """A test of a smaller model, whose log-likelihood is `loglik`, within the fitted one."""

    loglik: Float[AnyArray, "*batch"]
    statistic: Float[AnyArray, "*batch"]
    dof: Int[AnyArray, "*batch"]
    p_value: Float[AnyArray, "*batch"]

    @staticmethod
    def of(larger: AnyArray, smaller: AnyArray, dof: int) -> "LikelihoodRatio":
        """By the χ² law."""
        from scipy.special import chdtrc  # slow to import

        smaller = np.asarray(smaller)
        with np.errstate(invalid="ignore"):
            statistic = np.asarray(np.maximum(2 * (np.asarray(larger) - smaller), 0))
        p_value = np.asarray(chdtrc(dof, statistic), smaller.dtype)
        return LikelihoodRatio(smaller, statistic, np.full(smaller.shape, dof, np.int32), p_value)


class _Memo:
    """How the fit was run, and its errors once computed. All are equal, so none causes a recompilation."""

    def __init__(self, search: Search | None, relative: tuple[bool, ...]) -> None:
        self.search, self.relative = search, relative
        self.errors: tuple[Params, Params] | None = None
        self.seasons: tuple[int, ...] | None = None
        """For a preset, the periods that it has. Its residuals are searched for another."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Memo) and (self.relative, self.seasons) == (
            other.relative,
            other.seasons,
        )

    def __hash__(self) -> int:
        return 0


class Fit(Labelled[TableNames], Generic[M]):
    """The result of `fit`. With `per_series`, every field has the batch axes first.

    Attributes:
        model: the fitted model.
        params: the fitted values: by field name, or shaped like the `params` given.
        loglik: the log-likelihood, without any log-prior.
        converged: whether the method met its own test.
        history: the objective at the start and after each iteration, padded with its last value.
        steps: the number of iterations.
        parameter_count: the number of free coordinates.
        observation_count: the number of steps at which something was observed.
        loglik_stderr: after `IF2`, the Monte Carlo error of `loglik`.
        traces: after `IF2`, the `params` and the `loglik` of each start and iteration.
        classical: after the presets `pairwise` and `triplet`, the likelihood-ratio test of the
            classical model: its `loglik`, and the `statistic`, `dof` and `p_value`.
    """

    model: M
    params: Params
    loglik: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    history: Float[Array, "*batch steps"]
    steps: Int[Array, "*batch"]
    parameter_count: int = eqx.field(static=True)
    observation_count: Int[Array, "*batch"]
    _status: Int[Array, "*batch"]
    _at_floor: Bool[Array, "*batch"]
    _edges: Params
    _problem: Problem | None
    """None once the fit is apart from its data. `_findings` then holds what needed them."""
    _key: PRNGKeyArray | None
    _per_series: bool = eqx.field(static=True)
    _memo: _Memo = eqx.field(static=True)
    _series_count: int = eqx.field(static=True)
    _findings: Findings | None = None
    loglik_stderr: Float[Array, "*batch"] | Unchecked = None
    traces: Traces | Unchecked = None
    _theta: Float[Array, "*batch d"] | None = None
    """Where `IF2` ended, in its own coordinates."""
    classical: LikelihoodRatio | Unchecked = None

    def profile(
        self, name: str, level: float = 0.95, *, points: int = 16, progress: bool | None = None
    ) -> Profile:
        """The profile likelihood of one parameter, with its interval, after a fit by `IF2`.

        `name` is as in `to_frame`. The parameter is held at so many `points`, over a range that a few
        trials find, and the others are fitted again at each.
        """
        level, points = as_level(level), checks.as_count("points", points, 8)
        if self._theta is None or not checks.is_concrete(self._theta):
            raise ValueError(
                "profile needs a fit by tm.IF2 that still has its data: outside jit, and not one that "
                "was loaded, selected from or joined"
            )
        problem = changed(present(self._problem), log_prior=None)
        with self._computing():
            passes = Passes(present(self._memo.search), problem, present(self._key))
            profiler = Profiler(passes, np.asarray(self._theta), name)
            return profiler.profile(np.asarray(self.loglik), level, points, progress)

    def select(self, series: str | int | Sequence[str | int] | np.ndarray) -> "Fit":
        """The fits of some series: by their ids, by flags, or if there are no ids, by number."""
        return selected(self, series)

    @staticmethod
    def join(fits: Sequence["Fit"]) -> "Fit":
        """One batch from several fits of the same model, each to its own series."""
        return joined(fits)

    def _apart(self) -> "Fit":
        """Without its data. Standard errors are found first, unless there are too many to summarise."""
        if self._problem is None:
            return self
        is_cheap = self.parameter_count <= MAX_PARAMETERS or self._memo.errors
        findings = Findings(self.stderr if is_cheap else None, self._seasons())
        return Fit._stored(**vars(self) | {"_findings": findings})._labelled(self._labels)

    def _labelled(self, labels: TableNames | None) -> Self:
        """Its model has them too. That is a copy, since another fit or the caller may hold it."""
        vars(self)["model"] = changed(self.model)._labelled(labels)
        return super()._labelled(labels)

    def _computing(self) -> contextlib.AbstractContextManager[object]:
        return float64_if(self.loglik.dtype == np.float64)

    @property
    @package_settings()
    def aic(self) -> Float[Array, "*batch"]:
        """Akaike's information criterion."""
        return self._criterion(lambda xp, count: 2)

    @property
    @package_settings()
    def bic(self) -> Float[Array, "*batch"]:
        """The Bayesian information criterion."""
        return self._criterion(lambda xp, count: xp.log(xp.maximum(count, 1)))

    def _parameter_counts(self) -> int | np.ndarray:
        return self.parameter_count

    def _criterion(self, penalty: Callable[[ModuleType, AnyArray], AnyArray | int]) -> Array:
        """On the host if it can be, where it compiles nothing."""
        xp = checks.array_module((self.loglik, self.observation_count))
        cost = self._parameter_counts() * penalty(xp, xp.asarray(self.observation_count))
        value = cost - 2 * xp.asarray(self.loglik)
        if isinstance(self.loglik, Array):
            return on_device(value, self.loglik.dtype)
        return cast(Array, np.asarray(value, self.loglik.dtype))

    @property
    def stderr(self) -> Params:
        """Standard errors, shaped like `params`: 0 for a fixed entry, inf for one left open.

        They come from the Hessian, which is computed at the first use. They are NaN for a particle
        likelihood that has no gradient, or one too noisy to give them within about 10%.
        """
        if self._findings is not None:
            if self._findings.stderr is None:
                raise ValueError(
                    f"stderr of over {MAX_PARAMETERS} parameters is kept only if it is read "
                    "before the fit is saved, selected from or joined"
                )
            return self._findings.stderr
        if self._memo.errors is not None and self._memo.errors[0] is self.params:
            return self._memo.errors[1]
        with self._computing():
            curvature = self._curvature()
            with np.errstate(all="ignore"), package_settings():
                errors = standard_errors(curvature, self._memo.relative, self.params)
        errors = errors if isinstance(self.loglik, Array) else for_caller(errors)
        if checks.is_concrete(errors):
            self._memo.errors = self.params, errors
        return errors

    @property
    def notes(self) -> list[str]:
        """What a reader should know: no convergence, values at an edge, values not identified."""
        return self._notes(self._ids)

    def _notes(self, ids: Sequence[str] | None) -> list[str]:
        status, notes = np.asarray(self._status), []

        share = functools.partial(share_of, ids=ids)
        notes += [
            f"Not converged{share(status == s)}: {why}."
            for s, why in _REASONS.items()
            if (status == s).any()
        ]
        if (at_floor := np.asarray(self._at_floor)).any():
            notes.append(
                f"emission.cov is held at its floor{share(at_floor)}: within a regime a column is "
                "constant, or follows from the others, so the log-likelihood depends on the floor."
            )
        if (periods := np.asarray(self._seasons())).any():
            period = np.bincount(periods[periods > 0]).argmax()
            notes.append(
                f"A season was left out{share(periods == period)}: the residuals repeat every "
                f"{period} steps. Try the preset structural or arima with that period."
            )
        if self.parameter_count > MAX_PARAMETERS:
            return notes
        each = (
            np.isnan(x).reshape(*status.shape, -1).any(-1) for x in jax.tree.leaves(self.stderr)
        )
        if (is_unknown := functools.reduce(np.logical_or, each)).any():
            notes.append(
                f"No standard errors{share(is_unknown)}: the particle likelihood has no gradient, or is "
                "too noisy or too flat here. After a fit by IF2, fit.profile(name) gives an interval."
            )
        values = jax.tree.leaves(eqx.filter(self.params, eqx.is_inexact_array))
        for leaf, value, mark in zip(
            leaves(self.stderr), values, jax.tree.leaves(self._edges), strict=True
        ):
            error, value, mark = map(np.asarray, (leaf.value, value, mark))
            edge = (mark == AT_EDGE) | ((mark == VANISHING) & ~(error < value))
            edge, is_open = (
                x.reshape(*status.shape, -1).any(axis=-1) for x in (edge, np.isinf(error))
            )
            if edge.any():
                notes.append(f"{label_of(leaf.name)} is at the edge of its range{share(edge)}.")
            if (is_open := is_open & ~edge).any():
                notes.append(
                    f"{label_of(leaf.name)} is not identified{share(is_open)}: other values fit as well."
                )
        return notes

    def _seasons(self) -> Int[np.ndarray, " series"]:
        if self._findings is not None:
            return self._findings.seasons
        if self._memo.seasons is None:
            return np.zeros(self.loglik.size, np.int32)
        with self._computing():
            return left_out_seasons(self.model, present(self._problem).series, self._memo.seasons)

    def summary(self) -> str:
        """The estimates with their standard errors, the criteria and the notes."""
        return summary_of(self, [_CAUSES[Status(x)] for x in np.ravel(self._status)])

    def to_frame(self, library: str | None = None) -> Frame:
        """A row for each series and each free entry or criterion, with its `estimate` and `stderr`."""
        names, values, errors = zip(*criteria(self), *entries(self), strict=True)
        columns = {"estimate": np.stack(values, axis=-1), "stderr": np.stack(errors, axis=-1)}
        return frame_by_series(self._labels, "parameter", np.array(names, object), columns, library)

    @property
    def _ids(self) -> list[str] | None:
        """Those of the series, if each had its own fit."""
        ids = self._labels and self._labels.series
        return ids if ids and self.loglik.shape == (len(ids),) else None

    def __repr__(self) -> str:
        return self.summary() if checks.is_concrete(self.loglik) else "Fit(traced)"

    @staticmethod
    def _of(end: End, problem: Problem, key: PRNGKeyArray, search: Search) -> "Fit":
        # With `Fields`, those that are fixed need no batch axes.
        model = (
            problem.space.model(end.params)
            if end.model is None
            else with_plain_functions(end.model, problem.space.start())
        )
        public = (
            end.params,
            end.loglik,
            end.converged,
            end.history,
            end.steps,
            len(end.relative),
            end.values,
        )
        count = math.prod(batch_shape(y=problem.series))
        private = (end.status, end.at_floor, end.edges, problem, key, search.per_series)
        return Fit(model, *public, *private, _Memo(search, end.relative), count)

    @classmethod
    def _stored(cls, **fields: object) -> Self:
        """One that is apart from its data, from all its other fields."""
        apart = {"_problem": None, "_key": None, "_theta": None, "_memo": _Memo(None, ())}
        return unchecked(cls, **fields | apart)

    def _curvature(self) -> Curvature:
        """By differences if they prove accurate, since that compiles nothing after `LBFGS`."""
        problem, key = present(self._problem), present(self._key)
        search, relative = present(self._memo.search), self._memo.relative
        given = (problem, self.params, key, self._per_series)
        if isinstance(problem.inference, ParticleMethod | RaoBlackwell):
            with contextlib.suppress(DiscreteDraw):
                if self.parameter_count <= MOST_PARAMETERS:
                    return _curvature_by(noisy_curvature, *given)
            return _curvature_by(unknown_curvature, *given)
        eager = checks.is_concrete((problem, self.params)) and is_eager()
        if eager and not problem.inference.random and not spans_processes(problem.mesh):
            with np.errstate(all="ignore"):
                found = curvature_by_differences(search, problem, self.params, key, relative)
            accurate = found.error < float(jnp.finfo(found.error.dtype).eps) ** 0.3
            if (accurate | np.isin(np.asarray(self._status), _FAILED)).all():
                return found._replace(error=np.nan_to_num(found.error))
        return _curvature_by(exact_curvature, *given)


@OptimiserJit
def _curvature_by(
    fn: Callable[[Problem, Params, PRNGKeyArray], Curvature],
    problem: Problem,
    params: Params,
    key: PRNGKeyArray,
    per_series: bool,
) -> Curvature:
    return each_fit(lambda own, params: fn(own, params, key), per_series, problem, params)


def criteria(fit: Fit) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """As `entries`, for the figures that judge each fit. They have no standard error."""
    for name in ("loglik", "aic", "bic", "converged"):
        yield name, np.asarray(getattr(fit, name), float), np.full(fit.loglik.shape, np.nan)
