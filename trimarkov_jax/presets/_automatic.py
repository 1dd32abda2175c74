"""Presets that choose a model for each series."""

from .._estimation.selection import Selection, chosen
from .._forecasting.arima import SeasonalARIMA
from .._forecasting.combination import Combination
from .._forecasting.ets import ETS
from .._forecasting.theta import Theta
from .._tables.arrays import Observations
from .._verbs.entry import preset


@preset(1)
def auto(y: Observations, period: int | None = None, *, progress: bool | None = None) -> Selection:
    """A combination of `ets`, `theta` and `auto_arima`, on the raw or the logarithmic scale.

    Args:
        y: a panel, a list of series of any lengths, or an array. Each series gets its own model.
        period: the steps of a season, or 1 for none. By default it comes from the calendar of `y`, or
            with no dates, from the autocorrelations.
        progress: whether to show a bar; by default on a terminal, once the search proves long.
    """
    return chosen(Combination, y, period, None, progress)


@preset(1)
def ets(y: Observations, period: int | None = None, *, progress: bool | None = None) -> Selection:
    """Exponential smoothing, with the error, trend and season of least AICc.

    The arguments are those of `auto`.
    """
    return chosen(ETS, y, period, None, progress)


@preset(1)
def theta(y: Observations, period: int | None = None, *, progress: bool | None = None) -> Selection:
    """The dynamic optimised Theta method, with a season if a test finds one.

    The arguments are those of `auto`.
    """
    return chosen(Theta, y, period, None, progress)


@preset(1)
def auto_arima(
    y: Observations,
    period: int | None = None,
    *,
    inputs: Observations | None = None,
    progress: bool | None = None,
) -> Selection:
    """Seasonal ARIMA, with differences by test and orders by AICc, as the errors of a regression on `inputs`.

    The other arguments are those of `auto`. The period may be at most 60.
    """
    return chosen(SeasonalARIMA, y, period, inputs, progress)
