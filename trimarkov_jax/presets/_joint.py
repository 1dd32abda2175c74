"""Stationary pairwise and triplet models, from y alone."""

from typing import Any, Literal, cast

import numpy as np

from .._components.arima import ARIMA
from .._estimation.fit import fit
from .._estimation.result import Fit, LikelihoodRatio
from .._estimation.starts.subspace import Moments
from .._linear.classical import LinearGaussian
from .._linear.innovations import Innovations, is_stable
from .._pytrees import checks
from .._pytrees.parameters import changed
from .._tables.arrays import Observations, read_observations
from .._verbs.entry import preset
from ._fitting import best_fit, for_trials, refuse_choices

_MOST_AUTOMATIC, _MOST_HIDDEN = 8, 40


@preset(None)
def pairwise(y: Observations, state_dim: int | Literal["auto"] = 1, **options: Any) -> Fit:
    """A stationary `Pairwise` model, whose hidden state holds the next forecasts of y.

    `"auto"` chooses one dimension for all series, by BIC. `fit.classical` compares the fit with the
    classical model of as many states. The manual says what y alone cannot identify.
    """
    least = _size("state_dim", state_dim)
    return _fit_joint(y, least, state_dim == "auto", None, options)


@preset(None)
def triplet(
    y: Observations,
    state_dim: int | Literal["auto"] = 1,
    aux_dim: int | Literal["auto"] = 1,
    **options: Any,
) -> Fit:
    """A stationary `Triplet` model: as `pairwise`, with the furthest forecasts as its auxiliary process.

    y tells only the sum of the two dimensions. If both are `"auto"`, the state has one entry.
    """
    states, others = _size("state_dim", state_dim), _size("aux_dim", aux_dim)
    split = states if aux_dim == "auto" else -others
    return _fit_joint(y, states + others, "auto" in (state_dim, aux_dim), split, options)


def _size(name: str, value: object) -> int:
    if isinstance(value, str):
        checks.as_choice(name, value, "auto")
        return 1
    if (size := checks.as_count(name, value)) > _MOST_HIDDEN:
        raise ValueError(f"{name} must be at most {_MOST_HIDDEN}, not {size}")
    return size


def _fit_joint(
    y: Observations, hidden: int, grows: bool, split: int | None, options: dict[str, Any]
) -> Fit:
    """`split` is where the auxiliary process starts among the hidden entries, counted as an index is."""
    refuse_choices(y, options)
    given = read_observations(y, None).values
    if not checks.is_concrete(given):
        raise ValueError("y must be concrete: the preset starts from the data, outside jit")
    values, per_series = np.asarray(given, float), bool(options.get("per_series"))
    steps = (~np.isnan(values)).any(axis=-1).sum(axis=-1).max()
    if steps < _least_steps(hidden):
        raise ValueError(
            f"y has {steps} observed steps, but {hidden} hidden entries need {_least_steps(hidden)}"
        )
    starts = []
    if grows:
        hidden, found = _by_bic(y, values, hidden, steps, for_trials(options))
        starts.append(found)
    moments = Moments.of(values, per_series, hidden)
    classical = best_fit(
        _classical_starts(moments, hidden), y, for_trials(options), free=_CLASSICAL
    )
    starts += [_subspace_start(moments, hidden), _from_classical(classical, moments)]
    if values.shape[-1] == 1:
        arma = fit(ARIMA((hidden + 1, 0, hidden), constant=True), y, **for_trials(options))
        starts.append(_from_arma(arma, moments))
    out = best_fit(starts, y, options, ())
    if not (model := cast(Innovations, out.model)).is_invertible().all():
        out = best_fit([_again(model, hidden)], y, options, ())
    joint = cast(Innovations, out.model).as_joint(0 if split is None else -split % hidden)
    ratio = LikelihoodRatio.of(out.loglik, classical.loglik, values.shape[-1] ** 2)
    return changed(out, model=joint, classical=ratio)._labelled(out._labels)


def _least_steps(hidden: int) -> int:
    return 4 * (hidden + 2)


def _by_bic(
    y: Observations, values: np.ndarray, hidden: int, steps: int, options: dict[str, Any]
) -> tuple[int, Innovations]:
    """It stops after two dimensions in a row that are no better."""
    scores, models = {}, {}
    for size in range(hidden, hidden + _MOST_AUTOMATIC):
        if steps < _least_steps(size) or (
            scores and size > min(scores, key=scores.__getitem__) + 2
        ):
            break
        starts = [_subspace_start(Moments.of(values, bool(options.get("per_series")), size), size)]
        starts += [_again(models[size - 1], size)] if scores else []
        out = best_fit(starts, y, options)
        scores[size], models[size] = np.atleast_1d(out.bic), cast(Innovations, out.model)
        scores[size] = np.sum(scores[size], where=np.isfinite(scores[size]))
    best = min(scores, key=scores.__getitem__)
    return best, models[best]


def _subspace_start(moments: Moments, hidden: int) -> Innovations:
    return Innovations.of(*moments.pairwise(hidden), moments.mean, moments.scale)


def _again(model: Innovations, hidden: int) -> Innovations:
    """The same law of y in its invertible form, with any further entries all but unused."""
    matrix, noise = model.chain()
    if more := hidden + model.observation_dim - matrix.shape[-1]:
        matrix, noise = (
            np.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, more)] * 2) for x in (matrix, noise)
        )
        matrix[..., -1, -1], noise[..., -1, -1] = 0.5, 1
        matrix[..., : model.observation_dim, -1] = 0.05
    return Innovations.of(matrix, noise, np.asarray(model.mean), np.asarray(model.scale))


_CLASSICAL = (
    "transition",
    "transition_cov",
    "observation",
    "observation_cov",
    "observation_offset",
)


def _classical_starts(moments: Moments, states: int) -> list[LinearGaussian]:
    """From the subspace; and with slow states, which a short window of lags can miss."""
    matrix, shocks, reading, noise = moments.classical(states)
    slow = np.diag(np.linspace(0.95, 0.3, states)) + 0 * matrix
    spread = 0.3 + reading
    scale = moments.scale[..., None]
    return [
        LinearGaussian(
            f,
            q + 0.01 * np.eye(states),
            h * scale,
            0.5 * noise * scale * scale.mT,
            stationary=True,
            observation_offset=moments.mean,
        )
        for f, q, h in ((matrix, shocks, reading), (slow, np.eye(states) - slow**2, spread))
    ]


def _from_classical(classical: Fit, moments: Moments) -> Innovations:
    f, q, h, r, mean = (np.asarray(classical.params[name], float) for name in _CLASSICAL)
    scale, (width, states) = moments.scale[..., None], h.shape[-2:]
    gain = np.concatenate([h / scale, np.broadcast_to(np.eye(states), f.shape)], axis=-2)
    before = [(0, 0)] * (f.ndim - 2)
    f = np.where(is_stable(f)[..., None, None], f, 0)
    noise = gain @ q @ gain.mT + np.pad(r / scale / scale.mT, before + [(0, states)] * 2)
    return Innovations.of(
        np.pad(gain @ f, [*before, (0, 0), (width, 0)]), noise, mean, moments.scale
    )


def _from_arma(arma: Fit, moments: Moments) -> Innovations:
    """The responses are the first weights of its moving average of infinite order."""
    ar, ma, mean, variance = (
        np.asarray(arma.params[name], float) for name in ("ar", "ma", "mean", "variance")
    )
    weights = [np.ones(ar.shape[:-1])]
    for k in range(ma.shape[-1]):
        weights.append(ma[..., k] + sum(ar[..., j] * weights[k - j] for j in range(k + 1)))
    response = np.stack(weights[1:], axis=-1)[..., None]
    return Innovations(
        mean[..., None], variance[..., None, None], ar[..., None, ::-1], response, moments.scale
    )
