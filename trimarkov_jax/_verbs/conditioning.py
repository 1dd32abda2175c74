"""A warning where the variances of a linear model are too far apart for the floating type.

The first steps of the covariance recursion run on the host. A second matrix goes through the same
steps, and stands for what rounding has added to the covariance so far.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._contracts.method import Method
from .._contracts.model import Model
from .._io.warn import warn
from .._linear.classical import LinearGaussian
from .._linear.fixed_lag import FixedLag
from .._linear.kalman import CovarianceForm
from .._linear.pairwise import JointModel
from .._linear.square_root import SquareRoot
from .._linear.steady_state import SteadyState
from .._pytrees import checks
from .._pytrees.memo import remembered
from .resolution import first_values, types_of, variances

Linear: TypeAlias = LinearGaussian | JointModel
Matrices: TypeAlias = dict[str, Float[np.ndarray, "*batch _ _"]]
"""Parameters by name."""

_BEARABLE = 0.003
"""The largest harmless share of a variance. Gaps and a smoother can make the error ten times that."""

_RECURSIVE = (CovarianceForm, FixedLag, SquareRoot)
_MOST_STEPS = 8
_MOST_MODELS = 64
_MOST_WORK = 2**24


class Blur(NamedTuple):
    """The largest share of a variance that may be rounding, by the form in which a filter carries it."""

    covariances: float = 0.0
    roots: float = 0.0


def check_conditioning(model: Model, method: Method, *data_types: np.dtype) -> None:
    """Of a concrete model. Of a batch, the likeliest to suffer are judged."""
    if not isinstance(model, Linear) or (types := types_of(model)) is None:
        return
    if not isinstance(method, _RECURSIVE) or isinstance(method, SteadyState):
        return
    dtype = np.dtype(checks.float_type(*data_types, *types))
    blur = _judge(dtype)(model)
    if (blur.roots if isinstance(method, SquareRoot) else blur.covariances) <= _BEARABLE:
        return
    remedies = ["use method=tm.SquareRoot()"] * (blur.roots <= _BEARABLE)
    remedies += ["set jax_enable_x64 and use float64"] * (dtype == np.float32)
    warn(
        f"model: its variances are too far apart for {dtype}, as after a very wide initial_cov or "
        "with noises that are nearly the same. Estimates can be wrong even where ok is true"
        + f". To avoid it, {', or '.join(remedies)}"
        * bool(remedies)
    )


@functools.cache
def _judge(dtype: np.dtype) -> Callable[[Linear], Blur]:
    return remembered(functools.partial(_blur, eps=float(np.finfo(dtype).eps)))


@np.errstate(all="ignore")
def _blur(model: Linear, eps: float) -> Blur:
    m = model.observation_dim
    n = model._hidden_dim + m * isinstance(model, JointModel)
    steps = min(n + 2, _MOST_STEPS)
    count = min(_MOST_MODELS, _MOST_WORK // (steps * m * (2 * n + m) ** 2))
    if not count:
        return Blur()
    batch, own = model.batch_shape or (1,), first_values(model)
    own["initial_cov"] = _start(model, own["initial_cov"], n)
    risk = 30 * eps * _shrinkage(model, own, eps)  # generous, and low for most models
    if not (risk > _BEARABLE).any():
        return Blur()
    names = [x for x in own if x.endswith("_cov") or x in ("transition", "observation")]
    risk = np.broadcast_to(risk, batch).ravel()
    order = np.argsort(-risk)[:count]
    chosen = np.unravel_index(order[risk[order] > _BEARABLE], batch)
    some = {x: np.broadcast_to(own[x], batch + own[x].shape[-2:])[chosen] for x in names}
    return _through_steps(model, some, steps, eps)


def _start(model: Linear, cov: np.ndarray, n: int) -> Float[np.ndarray, "*batch n n"]:
    """With zeros for the entries that `initial_cov` does not describe."""
    if isinstance(model, JointModel):
        return np.pad(cov, [(0, 0)] * (cov.ndim - 2) + [(0, n - cov.shape[-1])] * 2)
    given = ~(np.array(model.diffuse) | np.array(model.stationary or False))
    return cov * np.outer(given, given)


def _shrinkage(model: Linear, own: Matrices, eps: float) -> Float[np.ndarray, "*batch"]:
    """Roughly how many times the data of one step can cut a variance.

    It is zero if a sensor has no noise: variances are then meant to vanish, and the filter sees to it.
    """
    f, q, start = own["transition"], own["transition_cov"], own["initial_cov"]
    if isinstance(model, JointModel):
        y = slice(model._hidden_dim, None)
        h, noise, covs = f[..., y, :], variances(q)[..., y], (q, start)
    else:
        h, noise = own["observation"], variances(own["observation_cov"])
        covs = (own["observation_cov"],)
    spread = (variances(start) + variances(q))[..., None]
    for _ in range(2):
        spread = spread + f**2 @ spread
    ratio = 1 + ((h**2 @ spread)[..., 0] / noise).max(axis=-1)
    # Noises that float64 cannot tell apart are meant to be the same.
    for cov in covs if eps > np.finfo(float).eps else ():
        ratio = ratio / np.maximum(_independence(cov), eps)
    return np.where((noise > 0).all(axis=-1), ratio, 0)


def _independence(cov: Float[np.ndarray, "*batch n n"]) -> Float[np.ndarray, "*batch"]:
    """The least eigenvalue of the correlations."""
    unit, identity = variances(cov) ** -0.5, np.eye(cov.shape[-1], dtype=bool)
    scaled = cov * unit[..., None] * unit[..., None, :]
    return checks.least_eigenvalue(np.where(np.isfinite(scaled) & ~identity, scaled, identity))


def _stacked(own: Matrices, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that gives (y, the next state) from (the state, v, w), and the covariance of (v, w).

    A joint model has no v: it reads the last entries of its chain.
    """
    count, n, _ = own["transition"].shape
    matrix, noise = np.zeros((count, m + n, n + m + n)), np.zeros((count, m + n, m + n))
    matrix[:, :m, :n] = own.get("observation", np.eye(m, n, n - m))
    matrix[:, m:, :n], matrix[:, :, n:] = own["transition"], np.eye(m + n)
    noise[:, :m, :m], noise[:, m:, m:] = own.get("observation_cov", 0), own["transition_cov"]
    noise[:, m:, :m] = own.get("cross_cov", 0)
    noise[:, :m, m:] = noise[:, m:, :m].swapaxes(1, 2)
    return matrix, noise


def _through_steps(model: Linear, own: Matrices, steps: int, eps: float) -> Blur:
    """Of the predictions of y and the filtered states.

    Along the first axis lie a covariance and its rounding in each of the forms of `Blur`.
    """

    def rounding(cov: np.ndarray) -> np.ndarray:
        return eps * abs(cov) * np.eye(cov.shape[-1])

    (count, n, _), m = own["transition"].shape, model.observation_dim
    matrix, noise = _stacked(own, m)
    state, noise = (np.stack([x, rounding(x), rounding(x)]) for x in (own["initial_cov"], noise))
    move, worst = matrix[:, m:], np.zeros(2)
    for _ in range(steps):
        joint, found = np.zeros((3, count, n + m + n, n + m + n)), []
        joint[..., :n, :n], joint[..., n:, n:] = state, noise
        terms = matrix**2 @ variances(joint[0])[..., None]
        for i in range(m):
            row = matrix[:, i : i + 1]
            cross = row @ joint
            variance = (cross * row).sum(axis=-1)
            gain = np.where(variance[0, ..., None] > 0, cross[0] / variance[0, ..., None], 0)
            joint = joint - gain.swapaxes(1, 2) * cross  # Joseph's form, one side at a time
            joint = joint - (joint @ row.swapaxes(1, 2)) * gain
            variance[1] += eps * terms[:, i]  # a pivot is what elimination leaves of its terms
            found.append(variance)
        every = np.concatenate([*found, variances(joint)[..., : model._hidden_dim]], axis=-1)
        worst = np.fmax(worst, np.fmax.reduce(abs(every[1:] / every[0]), axis=(1, 2)))
        state = move @ joint @ move.swapaxes(1, 2)
        state[1] += rounding(state[0])
    return Blur(*worst.tolist())
