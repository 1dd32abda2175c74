"""The function `explain`."""

from collections.abc import Callable
from typing import Any, cast

from .._verbs.backtest import backtest
from .._verbs.decoding import decode
from .._verbs.execute import Plan, Planned, explaining
from .._verbs.inference import filter, forecast, loglik, sample_posterior, smooth
from .fit import fit

_PLANNED = (filter, smooth, loglik, forecast, decode, sample_posterior, backtest, fit)


def explain(
    verb: Callable[..., object] | str, model: object, y: object, *args: Any, **options: Any
) -> Plan:
    """The plan of `verb(model, y, ...)`, whose arguments are checked as in that call. Nothing is run.

    Args:
        verb: `filter`, `smooth`, `loglik`, `forecast`, `decode`, `sample_posterior`, `backtest` or
            `fit`; the function or its name. A fit whose result proves to need more digits is made
            again in float64 or on square roots, which its plan cannot show beforehand.
        model: as for that function, as are `y` and all other arguments.
    """
    chosen = next((x for x in _PLANNED if verb in (x, x.__name__)), None)
    if chosen is None:
        names = ", ".join(f"tm.{x.__name__}" for x in _PLANNED)
        raise ValueError(f"verb must be one of {names}, not {getattr(verb, '__name__', verb)!r}")
    call = cast(Callable[..., object], chosen)
    token = explaining.set(True)
    try:
        call(model, y, *args, **options)
    except Planned as stop:
        return stop.args[0]
    finally:
        explaining.reset(token)
    raise AssertionError(f"{chosen.__name__} made no plan")
