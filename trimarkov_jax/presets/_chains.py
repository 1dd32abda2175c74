"""Presets with regimes."""

from typing import Any

import numpy as np

from .._estimation.em import EM
from .._estimation.result import Fit
from .._estimation.starts.chains import starting_chain
from .._pytrees import checks
from .._tables.arrays import Observations, inputs_of, read_observations
from ._fitting import fitted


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


def _fit_chain(y: Observations, count: int, order: int, options: dict[str, Any]) -> Fit:
    if inputs_of(y, options.get("inputs"), None) is not None:
        raise ValueError("inputs: a hidden chain takes no regressors; the linear presets do")
    values = np.asarray(read_observations(y, None).values, float)
    # A field that is not free keeps its start, which must then not come from a fit.
    searches = options.get("free") is None
    start = starting_chain(values, count, order, bool(options.get("per_series")), searches)
    return fitted(start, y, options, method=EM(tolerance=1e-6))
