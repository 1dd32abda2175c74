"""Common models, fitted in one call.

Each function takes observations as `tm.filter` does, and the options of `tm.fit`, such as
`per_series=True`. It starts from the data and returns a `Fit`, whose `model` the verbs take. In the
linear ones, `inputs` are regressors, and `observation_input` holds their coefficients.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._contracts.estimates import present
from ._contracts.model import Model
from ._estimation.constraints import Positive
from ._estimation.em import EM
from ._estimation.fit import fit
from ._estimation.result import Fit
from ._estimation.scales import level_and_spread
from ._estimation.starts.chains import starting_chain
from ._linear.classical import LinearGaussian
from ._pytrees import checks
from ._pytrees.parameters import changed
from ._tables.arrays import Observations, inputs_of, read_inputs, read_observations
from ._tables.panel import Panel

__all__ = [
    "autoregression",
    "constant_velocity",
    "hidden_markov",
    "local_level",
    "local_trend",
    "switching_autoregression",
]


def local_level(y: Observations, **options: Any) -> Fit:
    """A random walk seen through white noise. The state is the level."""
    start = LinearGaussian(1, 1, 1, 1, diffuse=True)
    return _fit_linear(start, y, options, {"transition_cov": True, "observation_cov": True}, 1)


def local_trend(y: Observations, **options: Any) -> Fit:
    """A level whose slope is a random walk too. The state is (level, slope)."""
    start = LinearGaussian([[1, 1], [0, 1]], np.diag([1, 0.01]), [[1, 0]], 1, diffuse=True)
    return _fit_linear(
        start, y, options, {"transition_cov": "diagonal", "observation_cov": True}, 1
    )


def constant_velocity(y: Observations, **options: Any) -> Fit:
    """Noisy positions of a body under random acceleration. The state is (positions, velocities)."""
    width = len(y.columns) if isinstance(y, Panel) else read_observations(y, None).values.shape[-1]
    ones = np.ones(width)
    params: dict[str, object] = {
        "acceleration_var": Positive(0.1 * ones),
        "noise_var": Positive(ones),
    }
    if (slopes := _regression(y, width, options, 1)) is not None:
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


def autoregression(y: Observations, order: int = 1, **options: Any) -> Fit:
    """y[t] = c + Σ a[k] y[t-1-k] + noise. The state is the last `order` values, the newest first.

    The first state has the mean and the autocovariances of the data.
    """
    order = checks.as_count("order", order)
    sample, first = _Sample.of(y, 1, options, _regression(y, 1, options, 0)), np.arange(order) == 0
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
    return _fit_linear(start, y, options, free, 0)


def hidden_markov(y: Observations, regimes: int = 2, **options: Any) -> Fit:
    """A hidden chain whose regimes each have a mean and a covariance.

    EM fits it, from the best of a search among several starts.
    """
    return _fit_chain(y, checks.as_count("regimes", regimes), 0, options)


def switching_autoregression(
    y: Observations, regimes: int = 2, order: int = 1, **options: Any
) -> Fit:
    """A hidden chain whose regimes each have an autoregression, fitted as `hidden_markov` is."""
    return _fit_chain(
        y, checks.as_count("regimes", regimes), checks.as_count("order", order), options
    )


def _fit_linear(
    start: LinearGaussian,
    y: Observations,
    options: dict[str, Any],
    free: dict[str, Any],
    differences: int,
) -> Fit:
    if (slopes := _regression(y, 1, options, differences)) is not None:
        start = changed(start, observation_input=jnp.asarray(slopes, start.transition.dtype))
        free = free | {"observation_input": True}
    return _fit(start, y, options, free=free)


def _inputs(
    y: Observations, width: int | None, options: dict[str, Any], steps: int
) -> np.ndarray | None:
    needs = read_observations(y, width).needs(0)
    inputs = read_inputs(inputs_of(y, options.get("inputs"), width), None, steps, needs)
    return None if inputs is None else np.asarray(inputs, float)


def _regression(
    y: Observations, width: int, options: dict[str, Any], differences: int
) -> np.ndarray | None:
    """Least-squares coefficients of the inputs, of shape (*batch, ny, nu), to start from."""
    if inputs_of(y, options.get("inputs"), width) is None:
        return None
    values = np.asarray(read_observations(y, width).values, float)
    inputs = present(_inputs(y, width, options, values.shape[-2]))
    batch = np.broadcast_shapes(values.shape[:-2], inputs.shape[:-2])
    both = np.concatenate(
        [np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in (values, inputs)], axis=-1
    )
    both = np.diff(both, differences, axis=-2)
    both = both if options.get("per_series") else both.reshape(-1, both.shape[-1])
    seen = ~np.isnan(both).any(axis=-1, keepdims=True)
    both = np.where(seen, both, 0)
    both = seen * (both - both.sum(-2, keepdims=True) / np.maximum(seen.sum(-2, keepdims=True), 1))
    size = np.linalg.norm(both[..., width:], axis=-2, keepdims=True)
    size = np.where(size > 0, size, 1)
    return (np.linalg.pinv(both[..., width:] / size, 1e-8) @ both[..., :width]).swapaxes(
        -1, -2
    ) / size


def _fit_chain(y: Observations, count: int, order: int, options: dict[str, Any]) -> Fit:
    if inputs_of(y, options.get("inputs"), None) is not None:
        raise ValueError("inputs: a hidden chain takes no regressors; the linear presets do")
    values = np.asarray(read_observations(y, None).values, float)
    # A field that is not free keeps its start, which must then not come from a fit.
    searches = options.get("free") is None
    start = starting_chain(values, count, order, bool(options.get("per_series")), searches)
    return _fit(start, y, options, method=EM(tolerance=1e-6))


def _fit(start: Model, y: Observations, options: dict[str, Any], **defaults: Any) -> Fit:
    return fit(start, y, **defaults | options)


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
            values = values - present(
                _inputs(y, width, options, values.shape[-2])
            ) @ slopes.swapaxes(-1, -2)
        axes = (values.ndim - 2,) if options.get("per_series") else tuple(range(values.ndim - 1))
        mean = np.expand_dims(level_and_spread(values, axes)[0], axes)
        count = np.maximum((~np.isnan(values)).sum(axes), 1)
        return _Sample(np.nan_to_num(values - mean), mean.squeeze(axes), count, axes)

    def autocovariance(self, lag: int) -> np.ndarray:
        """Of each entry. A constant one gets a variance of one, so that its fit can start and say so."""
        x = self.centred
        found = (x[..., lag:, :] * x[..., : max(x.shape[-2] - lag, 0), :]).sum(
            self.axes
        ) / self.count
        return found + (found == 0) * (lag == 0)
