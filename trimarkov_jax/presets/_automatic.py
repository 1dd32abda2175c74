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

    The members' means are weighted by their inverse standard deviations. The variance is the mean of
    theirs and of their squared distances from that centre. It is multiplied by 1 + h / n for h steps
    ahead of n values, which is what an estimated drift adds to a random walk. On the raw scale the
    forecast is Gaussian. On logarithms it is lognormal, with the exponential of the centre as its
    mean, and a log-variance of at most 2.

    Args:
        y: a panel, a list of series of any lengths, or an array. Each series gets its own model.
        period: the steps of a season, or 1 for none. By default it comes from the calendar of `y`, or
            with no dates, from the autocorrelations.
        progress: whether to show a bar; by default in a terminal or a notebook, once the search proves long.
    """
    return chosen(Combination, y, period, None, progress)


@preset(1)
def ets(y: Observations, period: int | None = None, *, progress: bool | None = None) -> Selection:
    """Exponential smoothing, with the error, trend and season of least AICc.

    With b the damped slope, q = level + b, and s the season, the prediction is q + s or q s. Its error
    e moves the level to q + α e, the slope to b + β e and the season to s + γ e. Under a multiplicative
    season, the first two take e / s and the last e / q. Multiplicative errors have a deviation in
    proportion to the prediction. A gap moves nothing, and widens the next prediction. Forecast variances
    are exact for additive forms, and of first order in the error's variance for the others.

    The search maximises the likelihood over the initial states too; past a period of 24, the initial
    season is that of a classical decomposition. It keeps β ≤ α, γ ≤ 1 - α, and the damping from 0.8 to
    0.98. An undamped trend has β ≤ α / 20, since a slope that chases the last changes forecasts badly.
    Additive errors never go with a multiplicative season.

    The arguments are those of `auto`.
    """
    return chosen(ETS, y, period, None, progress)


@preset(1)
def theta(y: Observations, period: int | None = None, *, progress: bool | None = None) -> Selection:
    """The dynamic optimised Theta method, with a season if a test finds one.

    It is exponential smoothing, plus a share of the slope of a regression on all values so far. It is
    fitted by least squares from the third value on, after a classical decomposition.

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

    It takes a seasonal difference if the season explains 64% of the detrended variance. KPSS tests add
    others, at 5% for the first difference of all and 1% for the second, up to two. A stepwise search
    then compares the exact likelihoods of the fits that converge. p and q are at most 5, P and Q at
    most 2, or 1 past a period of 24, and their sum at most 6. Each partial autocorrelation stays
    within ±0.95, so every model is stationary and invertible. The search sees gaps filled in, and the
    chosen model is then fitted to the observations alone.

    The other arguments are those of `auto`. The period may be at most 60.
    """
    return chosen(SeasonalARIMA, y, period, inputs, progress)
