"""Linear models of a scalar series that add: `Trend() + Seasonal(12) + Noise()`.

A sum is a model that every verb takes. Its parameters have names such as "trend.slope_variance", and
its results give each term in `components`. States that are not stationary start diffuse.
"""

from ._components.arima import ARIMA
from ._components.block import Block
from ._components.component import Component, parameter
from ._components.regression import Regression
from ._components.structural import Cycle, Level, Noise, Seasonal, Trend

__all__ = [
    "ARIMA",
    "Block",
    "Component",
    "Cycle",
    "Level",
    "Noise",
    "Regression",
    "Seasonal",
    "Trend",
    "parameter",
]
