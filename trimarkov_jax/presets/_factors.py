"""The dynamic factor model, started from principal components."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._contracts.estimates import present
from .._estimation.result import Fit
from .._linear.classical import LinearGaussian
from .._linear.sample import mean_of
from .._pytrees import checks
from .._tables.arrays import Observations, read_observations
from .._tables.panel import Panel
from .._verbs.entry import preset
from ._fitting import fitted_with_inputs, inputs_as_array, starting_slopes

_FILLING_ROUNDS = 4


@preset(None)
def dynamic_factor(
    y: Observations, factors: int = 1, order: int = 1, *, demean: bool = True, **options: Any
) -> Fit:
    """Many series that follow a few factors, each with noise of its own. They may start and end apart.

    The factors are a stationary vector autoregression of this `order`, with shocks of unit variance.
    The state is the factors and then their lags. To fix their rotation, the series that starts with the
    largest loadings has only the first factor, the next such series two, and so on.

    Args:
        y: of shape (T, series); or a panel, with a column or an id for each series.
        factors: their number.
        order: that of their autoregression.
        demean: hold each series' offset at its sample mean; otherwise there is none.
    """
    count, order = checks.as_count("factors", factors), checks.as_count("order", order)
    width = None if not isinstance(y, Panel) else len(y.columns) if y.columns[1:] else len(y)
    values = np.asarray(read_observations(y, width).values, float)
    steps, width = values.shape[-2:]
    if count >= width:
        raise ValueError(f"factors must be fewer than the {width} series of y, not {count}")
    if steps <= (count + 1) * order + count:
        raise ValueError(f"y has {steps} steps, too few for {count} factors of order {order}")
    if (slopes := starting_slopes(y, width, options, 0)) is not None:
        values = values - present(inputs_as_array(y, width, options, steps)) @ slopes.mT
    if not options.get("per_series"):
        values = values.reshape(-1, width)
    mean = mean_of(values) * checks.as_flag("demean", demean)
    start = _Factors.of(values - mean[..., None, :], count, order)
    size = count * order
    newest = np.arange(size) < count
    model = LinearGaussian(
        start.transition,
        np.diag(1.0 * newest),
        start.loadings @ np.eye(count, size),
        start.noises[..., None] * np.eye(width),
        observation_offset=mean if demean else None,
        stationary=True,
    )
    loads = np.tile(newest, (width, 1))
    loads[start.leaders] = np.tri(count, size, dtype=bool)
    free = {
        "transition": np.tile(newest[:, None], size),
        "observation": loads,
        "observation_cov": "diagonal",
    }
    return fitted_with_inputs(model, y, options, free, 0)


class _Factors(NamedTuple):
    """The loadings of the `leaders` form a lower triangle."""

    transition: Float[np.ndarray, "*batch n n"]
    loadings: Float[np.ndarray, "*batch ny k"]
    noises: Float[np.ndarray, "*batch ny"]
    leaders: list[int]

    @staticmethod
    def of(y: Float[np.ndarray, "*batch T ny"], count: int, order: int) -> "_Factors":
        spread = np.sqrt(mean_of(y**2))
        spread = np.where(spread > 0, spread, 1)
        y = y / spread[..., None, :]
        factors, loadings = _principal_components(y, count)
        noises = np.maximum(mean_of((y - factors @ loadings.mT) ** 2), 0.02)
        past = _lags(factors, order)
        shocks = factors[..., order:, :] - past @ (np.linalg.pinv(past) @ factors[..., order:, :])
        root = np.linalg.cholesky(shocks.mT @ shocks / shocks.shape[-2] + 1e-6 * np.eye(count))
        leaders = _leaders((loadings @ root).reshape(-1, *loadings.shape[-2:])[0])
        rotation, triangle = np.linalg.qr((loadings @ root)[..., leaders, :].mT)
        basis = (
            root @ rotation * np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1, 1)[..., None, :]
        )
        loadings = loadings @ basis
        loadings[..., leaders, :] *= np.tri(count)
        transition = _autoregression(factors @ np.linalg.inv(basis).mT, order)
        return _Factors(transition, loadings * spread[..., None], noises * spread**2, leaders)


def _principal_components(y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors of unit variance, and their loadings. A few rounds fill the gaps with what they predict."""
    missing, filled = np.isnan(y), np.nan_to_num(y)
    scale, rounds = np.sqrt(y.shape[-2]), _FILLING_ROUNDS * missing.any()
    while True:
        left, sizes, right = np.linalg.svd(filled, full_matrices=False)
        factors = scale * left[..., :count]
        loadings = (sizes[..., None] * right)[..., :count, :].mT / scale
        if (rounds := rounds - 1) < 0:
            return factors, loadings
        filled = np.where(missing, factors @ loadings.mT, y)


def _leaders(loadings: Float[np.ndarray, "ny k"]) -> list[int]:
    """Each has the most that the earlier ones leave unexplained."""
    found = []
    for _ in loadings.T:
        sizes = (loadings**2).sum(axis=1)
        sizes[found] = -1
        found.append(int(sizes.argmax()))
        own = loadings[found[-1]]
        loadings = loadings - np.outer(loadings @ own, own) / max(own @ own, 1e-300)
    return found


def _lags(factors: np.ndarray, order: int) -> np.ndarray:
    return np.concatenate([factors[..., order - k - 1 : -k - 1, :] for k in range(order)], axis=-1)


def _autoregression(factors: np.ndarray, order: int) -> np.ndarray:
    """The companion matrix by least squares, shrunk until it is stable."""
    count = factors.shape[-1]
    weights = (np.linalg.pinv(_lags(factors, order)) @ factors[..., order:, :]).mT
    top, shift = np.eye(count * order, count), np.eye(count * order, k=-count)
    radius = abs(np.linalg.eigvals(top @ weights + shift)).max(axis=-1)[..., None, None]
    shrinkage = (0.98 / np.maximum(radius, 0.98)) ** (np.arange(count * order) // count + 1)
    return top @ (weights * shrinkage) + shift
