"""The choice of a route for a linear model, with every threshold that it rests on."""

import math
from types import ModuleType
from typing import cast

import numpy as np

from .._contracts.method import reads_structure
from .._contracts.plan import Attempt, Facts, work_of_a_step
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import varying_values
from .._pytrees.residence import reduced
from .._runtime.batching import batch_shape
from .classical import LinearGaussian
from .conditioning import signal_to_noise
from .described import Described, outline_of
from .disturbances import DISTURBANCES
from .folding import Folding
from .kalman import Kalman, Settled
from .lean import Lean
from .means import Means
from .pairwise import JointModel
from .square_root import SquareRoot
from .stored_gains import StoredGains
from .structure import MIN_SENSORS_IN_TURN, Structure, structure_of
from .system import LinearModel

_KALMAN, _SETTLED, _LEAN, _STORED_GAINS = Kalman(), Settled(), Lean(), StoredGains()
_MEANS = {"mean", "signal_mean", "loglik", "ok"}
_PLAIN_VERBS = ("loglik", "filter", "forecast", "smooth")

_MIN_LARGE_WORK = 2**22
"""From this much work, in the units of `_contracts/plan.py`, a route may take longer to compile."""

_MIN_FOLDED_WORK = 2**21
"""Entries of the diffuse columns over all series and steps. Below it, `Folding` compiles too long."""

_MIN_SETTLING_STATES = 16
"""From this size, a dense model with a diffuse start gains more from settling than from `Lean`."""

_MAX_UNGUARDED_RATIO = 300
"""Of signal to noise at the first step. Above it, a guard would have to act."""

_MIN_SCORED_MODELS = 64
"""Inside a caller's `grad`, so many models repay the second program of the score recursion."""

_FEW_SENSORS = 4
"""The score recursion stores a square matrix of the sensors at each step."""


def routes(facts: Facts) -> list[Attempt]:
    """The attempts in one floating type. A shortcut, if there is one, comes first."""
    method, model = facts.method, facts.model
    if type(method) is SquareRoot and not facts.complete and facts.purpose != "study":
        reason = "Square roots cannot cross the longest gaps."
        covariances = routes(facts._replace(method=_KALMAN))[-1]
        return [Attempt.as_given(method), covariances._replace(reason=reason)]
    structure = _structure(facts)
    usual = Attempt.as_given(method)
    if isinstance(model, LinearGaussian) and structure and structure.saves_work(model):
        usual = usual._replace(form=structure)
    if type(method) is not Kalman:
        return [usual]
    is_bulk = _is_bulk(facts, usual)
    if _settles(facts, structure, is_bulk):
        reason = "The covariances settle, after which a step moves only the mean."
        usual = usual._replace(method=_SETTLED, reason=reason)
    usual = usual._replace(complete=is_bulk and bool(facts.complete))
    shortcut = structure and _shortcut(facts, usual, structure)
    return [shortcut, usual] if shortcut else [usual]


def should_settle(states: int, steps: int, is_bulk: bool = False) -> bool:
    """`Settled` compiles more slowly, and until it settles a small model's step takes a third more."""
    if is_bulk and states >= 3 and steps >= (128 if states >= 8 else 256):
        return True
    return steps >= (32 if states > 24 else 128 if states >= _MIN_SETTLING_STATES else 8192)


def _structure(facts: Facts) -> Structure | None:
    """None where a subclass of the model or of the method might ignore it."""
    model = facts.model
    if not reads_structure(facts.method):
        return None
    if isinstance(model, Described):
        return outline_of(model).structure
    if type(model) is not LinearGaussian:
        return None
    if facts.purpose == "stream" and model.observation_dim < MIN_SENSORS_IN_TURN:
        return None  # the model may be new at each step, and only many sensors repay the search
    return cast(Structure, facts.form) if facts.is_fit else structure_of(model)


def _is_dense(facts: Facts, usual: Attempt) -> bool:
    """Whether it is a plain `LinearGaussian` with a proper start and uncorrelated noises."""
    model = facts.model
    if type(model) is not LinearGaussian or usual.form is not None:
        return False
    return not model._diffuse_states and model.cross_cov is None


def _is_large(facts: Facts) -> bool:
    steps, observations = facts.series.y.shape[-2:]
    count = math.prod(batch_shape(model=facts.model, y=facts.series))
    return count * steps * work_of_a_step(facts.model, observations) >= _MIN_LARGE_WORK


def _is_bulk(facts: Facts, usual: Attempt) -> bool:
    """Whether it is a large batch with a model for each series, and with no gap that is known."""
    may_be = facts.purpose in _PLAIN_VERBS and facts.complete is not False
    if not may_be or not _is_dense(facts, usual):
        return False
    return _is_large(facts) and math.prod(facts.model.batch_shape) > 1


def _settles(facts: Facts, structure: Structure | None, is_bulk: bool) -> bool:
    """Float32 is left out, since a slow drift could pass for its rounding."""
    model, steps = cast(LinearModel, facts.model), facts.series.steps + facts.series.horizon
    if facts.purpose in ("fit", "stream") or facts.dtype != np.float64 or not facts.on_cpu:
        return False
    if isinstance(model, JointModel):
        states, applies = model._hidden_dim + model.observation_dim, model.timing == "aligned"
    elif isinstance(model, LinearGaussian | Described) and structure:
        states = model.state_dim
        applies = model.cross_cov is None if isinstance(model, LinearGaussian) else True
        applies &= isinstance(model, LinearGaussian) or model._input_dim == 0
        applies &= not structure.has_many_sensors(model)
    else:
        return False
    return applies and should_settle(states, steps, is_bulk) and not varying_values(model)


def _shortcut(facts: Facts, usual: Attempt, structure: Structure) -> Attempt | None:
    model, keep = cast(LinearGaussian | Described, facts.model), facts.keep
    wants_means = facts.purpose == "smooth" and keep is not None and set(keep) <= _MEANS
    is_lean = facts.is_fit or facts.purpose in ("loglik", "forecast") or wants_means
    if structure.independent_sensors and is_lean:
        is_small_diffuse = model._diffuse_states and model.state_dim < _MIN_SETTLING_STATES
        if facts.is_fit or structure.transition or usual.form or is_small_diffuse:
            reason = "The sensors are independent, and no covariance of a past step is wanted."
            form = structure if isinstance(model, LinearGaussian) else None
            return usual.shortcut(_LEAN, reason)._replace(form=form)
    if facts.purpose not in _PLAIN_VERBS or set(keep or ()) & {*DISTURBANCES}:
        return None
    if head := _diffuse_head(facts, model):
        reason = f"The first {head} steps resolve the diffuse start, which is then dropped."
        return usual.shortcut(Folding(head), reason)
    return _unguarded(facts, usual, wants_means) if isinstance(model, LinearGaussian) else None


def _unguarded(facts: Facts, usual: Attempt, wants_means: bool) -> Attempt | None:
    """Guards are half of what a step compiles, and off the CPU every step would pay for them."""
    model, is_dense = cast(LinearGaussian, facts.model), _is_dense(facts, usual)
    if facts.on_cpu or checks.is_concrete(model):
        can_skip = facts.is_eager or not facts.on_cpu
        can_skip = can_skip and signal_to_noise(model) < _MAX_UNGUARDED_RATIO
    else:
        can_skip = not model._diffuse_states
    if is_dense and wants_means and (can_skip or _is_large(facts)):
        means = Means(cast(Kalman, usual.method))
        return usual.shortcut(means, "No covariance is wanted.")._replace(guarded=not can_skip)
    is_traced_batch = checks.is_traced(model) and math.prod(model.batch_shape) >= _MIN_SCORED_MODELS
    scores = (is_traced_batch if facts.on_cpu else can_skip) and facts.purpose == "loglik"
    if scores and is_dense and model.observation_dim <= max(model.state_dim, _FEW_SENSORS):
        reason = "A gradient then comes from one backward recursion."
        return usual.shortcut(_LEAN, reason)._replace(form=Structure(), guarded=False)
    quick = usual.shortcut(usual.method, "A model of ordinary scale needs no guard on rounding.")
    if is_dense and facts.purpose == "smooth" and not facts.on_cpu:
        reason = "Off the CPU, a backward pass reads each gain sooner than it computes it again."
        quick = usual.shortcut(_STORED_GAINS, reason)
    return quick._replace(guarded=False) if can_skip else None


def _diffuse_head(facts: Facts, model: LinearModel) -> int:
    """The steps in which each series is seen about twice for each diffuse state; 0 not to fold."""
    series, count = facts.series, len(model._diffuse_states)
    if not count:
        return 0
    size = max(math.prod(series.y.shape[:-2]), math.prod(model.batch_shape))
    if size * series.steps * model._hidden_dim * count < _MIN_FOLDED_WORK:
        return 0
    needed = 2 * count + 2
    if checks.is_concrete(series.y):
        needed = int(reduced(_steps_to_see, series.y, needed)) + 1
    # There are few sizes, so that other data seldom compile again.
    grain = 2 ** max(needed.bit_length() - 3, 0)
    head = -(-needed // grain) * grain
    return head if 2 * head <= series.steps else 0


def _steps_to_see(xp: ModuleType, y: AnyArray, count: int) -> AnyArray:
    """The most steps before any series is seen for the `count`-th time, up to half of them."""
    seen = ~xp.isnan(y[..., : y.shape[-2] // 2, :]).all(axis=-1)
    return (seen.cumsum(axis=-1) < count).sum(axis=-1).max()
