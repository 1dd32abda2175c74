"""A quick first attempt, and a second for the series that it leaves in doubt.

Outside a transformation, the second is not compiled until some series needs it.
"""

import math
from collections.abc import Callable, Hashable
from typing import Literal, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._components.differenced import Differenced
from .._contracts.estimates import present
from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.results import Estimate
from .._discrete.chain import Banded, band_offsets
from .._discrete.forward_backward import ForwardBackward
from .._discrete.hidden import HiddenMarkov
from .._discrete.known_lags import KnownLags
from .._discrete.scaled import Scaled
from .._engine import skips_branches
from .._generalized.laplace import Laplace, LeanLaplace
from .._linear.classical import LinearGaussian
from .._linear.described import Described, outline_of
from .._linear.folding import folding_for
from .._linear.kalman import InBulk, Kalman
from .._linear.lean import Lean
from .._linear.means import Means
from .._linear.square_root import SquareRoot
from .._linear.stored_gains import StoredGains
from .._linear.structure import Structure, Structured, structure_of
from .._nonlinear.fixed_lag import FixedLag
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.memo import remembered
from .._pytrees.parameters import changed, varying_values
from .._runtime.batching import batch_shape
from .._runtime.compiled import is_eager
from .job import Job
from .padding import at_a_compiled_size
from .safeguards import retried, safeguarded
from .work import work_of_a_step

Out = TypeVar("Out", bound=Array | Estimate)
Wanted: TypeAlias = Literal["loglik", "means", "probabilities", "moments", "disturbances"]

_LEAN, _KALMAN, _SCALED, _STORED_GAINS = Lean(), Kalman(), Scaled(), StoredGains()
_SCORERS = {Kalman: Differenced(), ForwardBackward: KnownLags()}
_MIN_SETTLING_STATES = 16
_FEW_SENSORS = 4
_MAX_TAME_RATIO = 300
_MIN_LARGE_WORK = 2**22

_doubted: set[Hashable] = set()
"""The kinds of call for which both attempts are compiled. From then on they go straight to the second."""


def reads_structure(method: Method, model: Model) -> bool:
    """A user's subclass of either may do anything."""
    return type(method) in (Kalman, FixedLag) and type(model) is LinearGaussian


def scorer_for(method: Method, model: Model, y: AnyArray) -> Method | None:
    """A shorter way to the likelihood that only this kind of model has."""
    if type(method) is Laplace and not method.samples:
        return LeanLaplace(0, iterations=method.iterations)
    quick = _SCORERS.get(type(method))
    return quick if quick is not None and quick.suits(model, y) else None


def bands_of(method: Method, model: Model) -> tuple[int, ...] | None:
    if type(method) is ForwardBackward and type(model) is HiddenMarkov and not model._has_kernel:
        return band_offsets(model.chain)
    return None


def with_bands(model: Model, offsets: tuple[int, ...]) -> Model:
    return changed(model, chain=Banded.of(vars(model)["chain"], offsets))


def structured(method: Method, model: Model, structure: Structure | None = None) -> Model:
    """The model with its structure, where that shortens the steps of the method."""
    if (offsets := bands_of(method, model)) is not None:
        return with_bands(model, offsets)
    if not reads_structure(method, model):
        return model
    assert isinstance(model, LinearGaussian)
    own = Structured.of(model, structure or structure_of(model))
    return own if own.structure.transition or own.has_many_sensors else model


def with_structure(job: Job) -> Job:
    return changed(job, model=structured(job.method, job.model))


def attempted(verb: Callable[[Job], Out], job: Job, wanted: Wanted, kind: Hashable) -> Out:
    """`verb(job)`, by the quickest way that is right. Calls of one `kind` share their programs."""

    def padded(job: Job) -> Out:
        return at_a_compiled_size(
            lambda job: _in_order(verb, job, wanted, kind), job, kind, succeeded
        )

    return safeguarded(padded, job, succeeded)


def _in_order(verb: Callable[[Job], Out], job: Job, wanted: Wanted, kind: Hashable) -> Out:
    kind = (kind, getattr(job.model, "state_dim", None), job.series.y.shape[-1])
    first, second = _jobs(changed(job, attempts="all"), wanted, kind)
    if second is None or job.attempts != "all":
        return verb(second if second is not None and job.attempts == "last" else first)
    out = verb(first)
    ok = succeeded(out)
    has_failed = checks.is_concrete(ok) and not np.asarray(ok).all()
    if has_failed and (not first.guarded or isinstance(first.method, Means)):
        _doubted.add(kind)
    return retried(ok, out, lambda: verb(second))


def succeeded(out: Array | Estimate) -> AnyArray:
    if isinstance(out, Estimate):
        return present(out.ok)
    return np.isfinite(np.asarray(out)) if checks.is_concrete(out) else jnp.isfinite(out)


def _jobs(job: Job, wanted: Wanted, kind: Hashable) -> tuple[Job, Job | None]:
    method, model = job.method, job.model
    if type(method) is SquareRoot and not job.complete:  # it cannot cross the longest gaps
        return job, changed(job, method=_KALMAN)
    job = with_structure(job)
    if wanted == "loglik" and (quick := scorer_for(method, model, job.series.y)) is not None:
        return changed(job, method=quick), job
    if wanted == "probabilities" and type(method) is ForwardBackward:
        return changed(job, method=_SCALED), job
    if type(method) is not Kalman:
        return job, None
    if isinstance(model, Described):
        own, structure = model, outline_of(model).structure
    elif type(model) is LinearGaussian:
        own = Structured.of(model, structure := structure_of(model))
    else:
        return job, None
    gains = structure.transition or job.model is not model
    gains = gains or (model._diffuse_states and model.state_dim < _MIN_SETTLING_STATES)
    if wanted in ("loglik", "means") and gains and structure.independent_sensors:
        return changed(job, method=_LEAN, model=own), job
    if wanted != "disturbances" and (folding := folding_for(model, job.series)) is not None:
        return changed(job, method=folding), job
    if wanted == "disturbances" or not isinstance(model, LinearGaussian):
        return job, None
    return _dense_jobs(job, model, wanted, kind)


def _dense_jobs(
    job: Job, model: LinearGaussian, wanted: Wanted, kind: Hashable
) -> tuple[Job, Job | None]:
    """A large job repays what takes longer to compile."""
    is_usual = job.model is model and not model._diffuse_states and model.cross_cov is None
    is_large = is_usual and _work(job) >= _MIN_LARGE_WORK
    method = _KALMAN
    if is_large and math.prod(model.batch_shape) > 1 and (job.complete is None or job.complete):
        method, series = InBulk(), changed(job.series, complete=job.complete is not None)
        job = changed(job, method=method, series=series)
    spares = _spares_guards(model, kind)
    if is_usual and wanted == "means" and (spares or (is_large and kind not in _doubted)):
        return changed(job, method=Means(method), guarded=not spares), job
    if not spares:
        return job, None
    first = changed(job, guarded=False)
    return (_storing(first, model, wanted) if is_usual and not skips_branches() else first), job


def _storing(job: Job, model: LinearGaussian, wanted: Wanted) -> Job:
    """Under `jax.vmap`, a backward pass had better read the gains of a step than compute them again."""
    if wanted != "loglik":
        return changed(job, method=_STORED_GAINS)
    if model.observation_dim > max(model.state_dim, _FEW_SENSORS):  # it stores their number squared
        return job
    return changed(job, method=_LEAN, model=Structured.of(model, Structure()))


def _work(job: Job) -> int:
    steps, observations = job.series.y.shape[-2:]
    count = math.prod(batch_shape(model=job.model, y=job.series))
    return count * steps * work_of_a_step(job.model, observations)


def _spares_guards(model: LinearGaussian, kind: Hashable) -> bool:
    """Whether to try without them: to compile less, or because every step would pay for them."""
    if skips_branches():
        return is_eager() and kind not in _doubted and _seems_tame(model)
    return _seems_tame(model) if checks.is_concrete(model) else not model._diffuse_states


@remembered
def _seems_tame(model: LinearGaussian) -> bool:
    """Whether the first observation takes no variance down so far that a guard must act."""
    if (
        model.stationary
        or model.cross_cov is not None
        or varying_values(model)
        or not checks.is_concrete(model)
    ):
        return False
    names = ("observation", "observation_cov", "transition_cov", "initial_cov")
    matrix, noise, shocks, first = (np.asarray(getattr(model, name)) for name in names)
    spread = np.diagonal(shocks, 0, -2, -1) + np.diagonal(first, 0, -2, -1)
    signal = (matrix**2 * spread[..., None, :]).sum(axis=-1)
    return bool((signal < _MAX_TAME_RATIO * np.diagonal(noise, 0, -2, -1)).all())
