"""Presets that are sums of components."""

from collections.abc import Iterable, Sequence
from typing import Any

from .._components.arima import ARIMA
from .._components.component import Additive
from .._components.regression import Regression
from .._components.structural import Noise, Seasonal, Trend
from .._estimation.result import Fit
from .._tables.arrays import Observations, inputs_of
from .._verbs.entry import preset
from ._fitting import fitted

_MAX_DUMMY_PERIOD, _HARMONICS = 60, 10


@preset(1)
def structural(
    y: Observations, period: float | Sequence[float] | None = None, **options: Any
) -> Fit:
    """A trend, a season of each `period`, and noise: Harvey's basic structural model.

    The shortest season has the dummy form if its period is a whole number up to 60. Any other has up
    to ten harmonics, less those that a shorter one already has.
    """
    listed = [] if period is None else period if isinstance(period, Iterable) else [period]
    periods = sorted({Seasonal(x, harmonics=1).period for x in listed})
    model, taken = Trend(), set[float]()
    for own in periods:
        frequencies = {k: round(k / own, 10) for k in range(1, int(own // 2) + 1)}
        if not taken and own % 1 == 0 and own <= _MAX_DUMMY_PERIOD:
            waves = None
        else:
            waves = tuple(k for k, x in frequencies.items() if x not in taken)[:_HARMONICS]
        model += Seasonal(own, harmonics=waves)
        taken |= {frequencies[k] for k in waves or frequencies}
    return fitted(_with_inputs(model, y, options) + Noise(), y, options, tuple(map(round, periods)))


@preset(1)
def arima(
    y: Observations,
    order: tuple[int, int, int] = (0, 1, 1),
    seasonal: tuple[int, int, int, int] | None = None,
    *,
    constant: bool | None = None,
    **options: Any,
) -> Fit:
    """`components.ARIMA`. By default it has a `constant` unless it is differenced."""
    model = ARIMA(order, seasonal)
    model = ARIMA(order, seasonal, constant=not model._lags if constant is None else constant)
    return fitted(
        _with_inputs(model, y, options), y, options, model.seasonal[3:] if model.seasonal else ()
    )


def _with_inputs(model: Additive, y: Observations, options: dict[str, Any]) -> Additive:
    return model if inputs_of(y, options.get("inputs"), 1) is None else model + Regression()
