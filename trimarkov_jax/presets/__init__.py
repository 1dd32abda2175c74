"""Common models, fitted in one call.

Each function takes observations as `tm.filter` does, and the options of `tm.fit`, such as
`per_series=True`. It starts from the data and returns a `Fit`, whose `model` the verbs take. In the
linear ones, `inputs` are regressors; `observation_input` or `regression.coefficients` holds their
coefficients. The notes of a scalar series' fit say if its residuals show a season.

`auto`, `auto_arima`, `ets` and `theta` choose a model for each series, and take no options of `tm.fit`.
"""

from ._automatic import auto, auto_arima, ets, theta
from ._chains import hamilton, hidden_markov, switching_autoregression
from ._components import arima, structural
from ._copulas import pairwise_chain
from ._factors import dynamic_factor
from ._joint import pairwise, triplet
from ._linear import autoregression, constant_velocity, local_level, local_trend

__all__ = [
    "arima",
    "auto",
    "auto_arima",
    "autoregression",
    "constant_velocity",
    "dynamic_factor",
    "ets",
    "hamilton",
    "hidden_markov",
    "local_level",
    "local_trend",
    "pairwise",
    "pairwise_chain",
    "structural",
    "switching_autoregression",
    "theta",
    "triplet",
]
