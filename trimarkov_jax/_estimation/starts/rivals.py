"""Further starts from the data, for the models whose likelihood usually has several maxima.

- `ARIMA` with both kinds of lags gets 6 to 29: a model of lower order, times a root on each side that
  nearly cancel, at the frequencies where they gain most.
- `Cycle` gets 16: the peaks of the periodogram, and periods of all scales.
- `HiddenMarkov` gets 21: the moments of the steps, grouped by value, local mean, local spread and
  alternation. An autoregression gets 43, of which 16 are seeded draws.

`Switching` gets 3 at random. Starts run four at a time, for 40 evaluations. The model's own and the
best three others then go on to the end.
"""

import numpy as np

from ..._discrete.hidden import HiddenMarkov
from ..._generalized.model import Generalized
from ..._linear.described import described_parts
from ..._linear.sample import Sample
from ..._pytrees import checks
from ..._pytrees.parameters import leaves
from ..._runtime.batching import batch_shape
from ..._runtime.devices import spans_processes
from ..._switching.system import JumpModel
from ..fitter import Problem
from ..space import Fields
from .regimes import regime_starts

Centres = dict[str, np.ndarray]
"""The free fields, each with an axis of starts after those of the fits."""


def rival_starts(problem: Problem, per_series: bool) -> Centres | None:
    """The first is the model's own. None if there is no other."""
    space, series = problem.space, problem.series
    is_plain = isinstance(space, Fields) and not spans_processes(problem.mesh)
    if not is_plain or not checks.is_concrete((space, series)) or problem.inference.random:
        return None
    assert isinstance(space, Fields)
    model, batch = space.template, batch_shape(problem=problem) if per_series else ()
    if (model.batch_shape and not per_series) or isinstance(model, JumpModel):
        return None
    y = np.asarray(series.y, float)
    y = np.broadcast_to(y, (*batch, *y.shape[-2:])) if per_series else y
    if isinstance(model, HiddenMarkov):
        found = regime_starts(model, y if per_series else y.reshape(-1, y.shape[-1]))
    else:
        found = _of_components(problem, y, per_series)
    masks, own = space.masks_of_one(), {x.name: x for x in leaves(model)}
    start = {name: np.asarray(x) for name, x in space.start().items()}
    usable = {
        name: x
        for name, x in found.items()
        if name in start and not own[name].varying and _can_take(own[name].kind, masks[name])
    }
    if not any(own[name].kind not in ("variance", "stochastic") for name in usable):
        return None
    count, centres = max(x.shape[len(batch)] for x in usable.values()), {}
    for name, value in start.items():
        shape = value.shape[own[name].time_axis :]
        first = np.expand_dims(np.broadcast_to(value, batch + shape), len(batch))
        others = np.repeat(first, count, len(batch))
        if name in usable:
            new = np.take(usable[name], np.arange(count), len(batch), mode="wrap")
            moves = masks[name] & np.isfinite(new)
            others = np.where(moves, new, others).astype(value.dtype)
        centres[name] = np.concatenate([first, others], len(batch))
    return centres


def _can_take(kind: str, mask: np.ndarray) -> bool:
    """Entries that constrain each other must all be free."""
    if kind == "cov":
        return bool(np.diagonal(mask, 0, -2, -1).all())
    return bool(mask.all()) or kind not in ("stochastic", "autoregressive", "moving-average")


def _of_components(problem: Problem, y: np.ndarray, per_series: bool) -> dict[str, np.ndarray]:
    """Series that share a model take the starts of the longest."""
    model, inputs = problem.space.model(problem.space.start()), problem.series.inputs
    if not (own := described_parts(model)):
        return {}
    y = model._guessed_signal(y) if isinstance(model, Generalized) else y
    u = None if inputs is None else np.asarray(inputs, float)
    if not per_series and y.ndim > 2:
        index = np.unravel_index((~np.isnan(y)).sum(axis=(-2, -1)).argmax(), y.shape[:-2])
        u = None if u is None else np.broadcast_to(u, y.shape[:-2] + u.shape[-2:])[index]
        y = y[index]
    return {
        prefix + name: x
        for prefix, part in own.items()
        for name, x in part._rival_starts(Sample(y, u)).items()
    }
