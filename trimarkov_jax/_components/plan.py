"""The choice of a route for a sum of components."""

from types import ModuleType
from typing import cast

import numpy as np

from .._contracts.plan import Attempt, Facts
from .._contracts.series import Series
from .._linear import plan as linear
from .._linear.kalman import Kalman
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import varying_values
from .._pytrees.residence import reduced
from .._tables.arrays import is_unbroken
from .arima import ARIMA
from .component import Additive
from .differenced import Differenced
from .regression import Regression

_DIFFERENCED = Differenced()


def routes(facts: Facts) -> list[Attempt]:
    """Those of any linear model, with another shortcut for the likelihood and forecast of ARIMA errors."""
    attempts = linear.routes(facts)
    is_served = facts.is_fit or facts.purpose in ("loglik", "forecast")
    if not is_served or type(facts.method) is not Kalman or not _can_difference(facts):
        return attempts
    if facts.purpose == "forecast" and not _is_seen_at_its_end(facts.series):
        return attempts
    reason = "With no gaps, ARIMA errors can be differenced first."
    return [attempts[-1].shortcut(_DIFFERENCED, reason), attempts[-1]]


def _can_difference(facts: Facts) -> bool:
    model, y = cast(Additive, facts.model), facts.series.y
    own = [x for x in model._components().values() if type(x) is not Regression or x.drifting]
    if [type(x) for x in own] != [ARIMA] or own[0].initial_variance is not None:
        return False
    return not varying_values(model) and y.shape[-2] > sum(own[0]._lags) and is_unbroken(y)


def _is_seen_at_its_end(series: Series) -> bool:
    if not checks.is_concrete(series.length):
        return False
    length = series.steps if series.length is None else np.asarray(series.length)
    return bool((reduced(_ends, series.y) == length).all())


def _ends(xp: ModuleType, y: AnyArray) -> AnyArray:
    return y.shape[-2] - xp.argmax(~xp.isnan(y[..., ::-1, 0]), axis=-1)
