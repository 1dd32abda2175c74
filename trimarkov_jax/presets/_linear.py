"""Presets of levels, trends, tracks and autoregressions."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._continuous.sde import LinearSDE
from .._contracts.estimates import present
from .._estimation.constraints import Positive
from .._estimation.fit import fit
from .._estimation.result import Fit
from .._estimation.scales import level_and_spread
from .._linear.classical import LinearGaussian
from .._pytrees import checks
from .._tables.arrays import Observations, inputs_of, read_observations
from .._tables.panel import Panel
from .._verbs.described import timed
from .._verbs.entry import preset
from ._fitting import fitted_with_inputs, inputs_as_array, starting_slopes


@preset(1)
def local_level(y: Observations, *, times: Observations | None = None, **options: Any) -> Fit:
    """A random walk seen through white noise. The state is the level.

    With `times`, or a panel that was read as irregular, the model is a `LinearSDE`.
    """
    if _is_timed(y, times):
        return _in_continuous_time(
            LinearSDE(0, 1, 1, 1, diffuse=True), y, times, options, np.ones(1), 0
        )
    start = LinearGaussian(1, 1, 1, 1, diffuse=True)
    return fitted_with_inputs(
        start, y, options, {"transition_cov": True, "observation_cov": True}, 1
    )


@preset(1)
def local_trend(y: Observations, *, times: Observations | None = None, **options: Any) -> Fit:
    """A level whose slope is a random walk too. The state is (level, slope).

    `times` are as for `local_level`.
    """
    if _is_timed(y, times):
        model = LinearSDE(np.eye(2, k=1), np.eye(2), [[1, 0]], 1, diffuse=True)
        return _in_continuous_time(model, y, times, options, np.array([1, 0.01]), np.arange(2))
    start = LinearGaussian([[1, 1], [0, 1]], np.diag([1, 0.01]), [[1, 0]], 1, diffuse=True)
    return fitted_with_inputs(
        start, y, options, {"transition_cov": "diagonal", "observation_cov": True}, 1
    )


def _is_timed(y: Observations, times: Observations | None) -> bool:
    return times is not None or (isinstance(y, Panel) and y._table.stack.irregular)


def _in_continuous_time(
    model: LinearSDE,
    y: Observations,
    times: Observations | None,
    options: dict[str, Any],
    variances: np.ndarray,
    derivatives: np.ndarray | int,
) -> Fit:
    """`variances` are those of one typical step, for states that are these `derivatives` of the level."""
    step = np.median(
        cast(LinearSDE, timed(model, y) if times is None else model.at(times))._typical_step()
    )
    model = model.replace(diffusion_cov=np.diag(variances / step ** (2 * derivatives + 1)))
    free = {"diffusion_cov": "diagonal", "observation_cov": True}
    return fitted_with_inputs(model if times is None else model.at(times), y, options, free, 1)


@preset(None)
def constant_velocity(y: Observations, *, times: Observations | None = None, **options: Any) -> Fit:
    """Noisy positions of a body under random acceleration. The state is (positions, velocities).

    With `times`, or a panel that was read as irregular, it is `LinearSDE.constant_velocity`.
    """
    width = len(y.columns) if isinstance(y, Panel) else read_observations(y, None).values.shape[-1]
    if _is_timed(y, times):
        if inputs_of(y, options.get("inputs"), width) is not None:
            raise ValueError(
                "inputs: at irregular times this preset takes none; build a tm.LinearSDE"
            )
        model = LinearSDE.constant_velocity(dimensions=width)
        return fit(model if times is None else model.at(times), y, **options)
    ones = np.ones(width)
    params: dict[str, object] = {
        "acceleration_var": Positive(0.1 * ones),
        "noise_var": Positive(ones),
    }
    if (slopes := starting_slopes(y, width, options, 1)) is not None:
        params["observation_input"] = slopes.reshape(-1, *slopes.shape[-2:]).mean(axis=0)
    return fit(_coasting, y, params=params, **options)


def _coasting(params: dict[str, Array]) -> LinearGaussian:
    eye = np.eye(len(params["noise_var"]))
    shocks = jnp.kron(jnp.array([[1 / 3, 1 / 2], [1 / 2, 1]]), jnp.diag(params["acceleration_var"]))
    noise = jnp.diag(params["noise_var"])
    return LinearGaussian(
        np.kron([[1, 1], [0, 1]], eye),
        shocks,
        np.kron([1, 0], eye),
        noise,
        observation_input=params.get("observation_input"),
        diffuse=True,
    )


@preset(1)
def autoregression(y: Observations, order: int = 1, **options: Any) -> Fit:
    """y[t] = c + Σ a[k] y[t-1-k] + noise. The state is the last `order` values, the newest first.

    The first state has the mean and the autocovariances of the data.
    """
    order = checks.as_count("order", order)
    sample = _Sample.of(y, 1, options, starting_slopes(y, 1, options, 0))
    first = np.arange(order) == 0
    lags = np.stack([sample.autocovariance(lag)[..., 0] for lag in range(order + 1)], axis=-1)
    cov = lags[..., abs(np.arange(order)[:, None] - np.arange(order))]
    weights = np.linalg.solve(cov, lags[..., 1:, None])[..., 0]
    noise = lags[..., 0] - (weights * lags[..., 1:]).sum(axis=-1)
    start = LinearGaussian(
        np.eye(order, k=-1) + first[:, None] * weights[..., None, :],
        noise[..., None, None] * np.diag(first),
        1.0 * first[None],
        0,
        sample.mean * np.ones(order),
        cov,
        transition_offset=first * sample.mean * (1 - weights.sum(axis=-1, keepdims=True)),
    )
    free = {
        "transition": np.repeat(first[:, None], order, 1),
        "transition_offset": first,
        "transition_cov": np.diag(first),
    }
    return fitted_with_inputs(start, y, options, free, 0)


class _Sample(NamedTuple):
    """Centred observations with zeros for gaps. Moments are over `axes`: time, and pooled series."""

    centred: np.ndarray
    mean: np.ndarray
    count: np.ndarray  # pyright: ignore[reportIncompatibleMethodOverride]
    axes: tuple[int, ...]

    @staticmethod
    def of(
        y: Observations,
        width: int | None,
        options: dict[str, Any],
        slopes: np.ndarray | None = None,
    ) -> "_Sample":
        """With `slopes`, of what the inputs leave unexplained."""
        values = np.asarray(read_observations(y, width).values, float)
        if slopes is not None:
            regressors = present(inputs_as_array(y, width, options, values.shape[-2]))
            values = values - regressors @ slopes.swapaxes(-1, -2)
        axes = (values.ndim - 2,) if options.get("per_series") else tuple(range(values.ndim - 1))
        mean = np.expand_dims(level_and_spread(values, axes)[0], axes)
        count = np.maximum((~np.isnan(values)).sum(axes), 1)
        return _Sample(np.nan_to_num(values - mean), mean.squeeze(axes), count, axes)

    def autocovariance(self, lag: int) -> np.ndarray:
        """Of each entry. A constant one gets a variance of one, so that its fit can start and say so."""
        x = self.centred
        products = x[..., lag:, :] * x[..., : max(x.shape[-2] - lag, 0), :]
        found = products.sum(self.axes) / self.count
        return found + (found == 0) * (lag == 0)
