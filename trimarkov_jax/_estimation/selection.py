"""A fit that chose a model for each series."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from .._forecasting.arima import SeasonalARIMA
from .._forecasting.combination import Combination
from .._forecasting.model import EMPTY, FAILED, SEARCHED, Forecaster
from .._forecasting.search.batch import in_order_of, rows_of, search
from .._forecasting.search.orders import LONGEST_PERIOD
from .._forecasting.search.smoothing import Found
from .._pytrees import checks
from .._pytrees.parameters import Leaf, map_leaves
from .._pytrees.precision import float64_if
from .._tables.arrays import Observations, inputs_of, read_inputs, read_observations
from .._tables.bare import check_season, spacing_of
from .._tables.frames import Frame
from .._tables.labels import frame_by_series
from .._tables.names import TableNames
from .._tables.panel import Panel
from .._tables.spacing import season_of
from .._verbs.entry import inputs_by_name, names_of, preset
from .._verbs.inference import loglik
from .fitter import Status
from .result import Findings, Fit, criteria
from .seasons import common_period
from .summary import aligned, entries, lines_of_data, share_of

_MOST_PERIOD, _MOST_INPUTS, _MOST_SHOWN = 2000, 50, 8


class Selection(Fit):
    """The `Fit` of a preset that chooses a model for each series. It has no standard errors."""

    @property
    def chosen(self) -> np.ndarray:
        """The name of each series' model, such as "ETS(M,Ad,A)"."""
        return self._forecaster._names()

    @property
    def period(self) -> int:
        """The steps of a season, or 1."""
        return self._forecaster.period

    def extend(
        self,
        y: Observations,
        *,
        inputs: Observations | None = None,
        refit: bool = False,
        progress: bool | None = None,
    ) -> "Selection":
        """The fit of `y`, which has the earlier rows of each series and any new ones, with no new search.

        A series keeps its model, or with `refit` only its form. One with a new id is searched, and so is
        one whose model was a simple one or cannot give its new rows. Ids that `y` lacks keep their fits.
        """
        refit = checks.as_flag("refit", refit)
        out = extended(y, self._forecaster, refit, inputs=inputs, progress=progress)
        old, new = self._labels, out._labels
        if not (old and old.series and new and new.series):
            return out
        matched = set(old.find(new.series, (new.columns or [None])[0]))
        absent = np.array([i not in matched for i in range(len(old.series))])
        return cast(Selection, Fit.join([out, self.select(absent)])) if absent.any() else out

    @property
    def _forecaster(self) -> Forecaster:
        return cast(Forecaster, self.model)

    def _parameter_counts(self) -> np.ndarray:
        return self._forecaster._parameter_count()

    def _notes(self, ids: Sequence[str] | None) -> list[str]:
        simple = np.broadcast_to(np.asarray(self._forecaster.simple), self.loglik.shape)
        causes = {
            "No forecast{}: it has no values.": EMPTY,
            "No fit converged{}: it repeats its last value.": FAILED,
        }
        return [
            text.format(share_of(simple == x, ids))
            for text, x in causes.items()
            if (simple == x).any()
        ]

    def summary(self) -> str:
        """What was chosen, and how often."""
        model, count = self._forecaster, self.loglik.size
        season = f"period {self.period}" if self.period > 1 else "no season"
        whom = f"each of {count:,}" if count > 1 else "one"
        lines = [
            f"{type(model).__name__}: a model for {whom} series, {season}",
            *lines_of_data(self),
        ]
        names = [self.chosen]
        if isinstance(model, Combination):
            simple, log = (
                np.broadcast_to(np.asarray(x), self.loglik.shape) for x in (model.simple, model.log)
            )
            scales = np.where(log == 1, "combined on logarithms", "combined on the raw scale")
            names = [
                np.where(simple == SEARCHED, scales, self.chosen),
                *(x._names()[simple == SEARCHED] for x in model.members),
            ]
        simple_names = set(
            self.chosen[np.broadcast_to(np.asarray(model.simple) != SEARCHED, self.loglik.shape)]
        )
        rows = [
            row
            for own in names
            if own.size
            for row in (("", "", ""), *_tally(own, simple_names, count))
        ]
        lines += aligned([("chosen", "series", "share"), *rows[1:]])
        if not self.loglik.ndim:
            values = [(name, f"{x:.6g}") for name, x, _ in entries(self) if x]
            lines += ["", *aligned([("log-likelihood", f"{self.loglik:.4f}"), *values])]
        return "\n".join(lines + self.notes)

    def to_frame(self, library: str | None = None) -> Frame:
        """A row for each series and each parameter or criterion, with its `estimate` and the `model`."""
        names, values, _ = zip(*criteria(self), *entries(self), strict=True)
        table = np.stack(values, axis=-1)
        columns = {"estimate": table, "model": np.broadcast_to(self.chosen[..., None], table.shape)}
        return frame_by_series(self._labels, "parameter", np.array(names, object), columns, library)


def _tally(names: np.ndarray, always: set[str], total: int) -> list[tuple[str, str, str]]:
    counts = collections.Counter(names.ravel().tolist()).most_common()
    shown = [x for i, x in enumerate(counts) if i < _MOST_SHOWN or x[0] in always]
    if len(shown) < len(counts):
        shown.append((f"{len(counts) - len(shown)} others", names.size - sum(n for _, n in shown)))
    return [(name, f"{n:,}", f"{n / total:.1%}") for name, n in shown]


class _Data(NamedTuple):
    y: Float[np.ndarray, "series T"]
    inputs: Float[np.ndarray, "series T nu"]
    batch: tuple[int, ...]
    names: TableNames | None

    @staticmethod
    def of(
        kind: type[Forecaster], y: Observations, inputs: object, width: int | None = None
    ) -> "_Data":
        data, given = read_observations(y, 1), inputs_of(y, inputs, 1)
        if given is not None and kind is not SeasonalARIMA:
            raise ValueError(
                "inputs: only auto_arima takes them; read the table with columns= alone"
            )
        batch, steps = data.values.shape[:-2], data.values.shape[-2]
        u = read_inputs(given, width, steps, data.needs(0))
        if not checks.is_concrete((data.values, u)):
            raise ValueError(
                "y must be concrete: the preset chooses models on the host, outside jit"
            )
        u = np.zeros((steps, 0)) if u is None else np.asarray(u, float)
        if u.shape[-1] > _MOST_INPUTS:
            raise ValueError(f"inputs has {u.shape[-1]} columns, over the limit of {_MOST_INPUTS}")
        if u.shape[:-2] not in (batch, (), (1,)):
            raise ValueError(f"inputs has the batch axes {u.shape[:-2]}, but y has {batch}")
        u = np.broadcast_to(
            u.reshape(math.prod(u.shape[:-2]), steps, u.shape[-1]),
            (math.prod(batch), steps, u.shape[-1]),
        )
        values = np.asarray(data.values, float).reshape(-1, steps)
        return _Data(values, u, batch, names_of(y, inputs, 1, True))

    def loglik(self, model: Forecaster, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        inputs = self.inputs[rows] if self.inputs.size else None
        return np.asarray(loglik(model, self.y[rows, :, None], inputs=inputs))


def chosen(
    kind: type[Forecaster],
    y: Observations,
    period: int | None,
    inputs: object,
    progress: bool | None,
) -> Selection:
    data = _Data.of(kind, y, inputs)
    if period is None:
        period = season_of(spacing_of(y)) or common_period(data.y)
    else:
        check_season("period", period := checks.as_count("period", period), y)
    if period > (most := LONGEST_PERIOD if kind is SeasonalARIMA else _MOST_PERIOD):
        advice = "; use auto or ets, or period=1 with Fourier terms as inputs" * (
            kind is SeasonalARIMA
        )
        raise ValueError(f"period is {period}, over this preset's limit of {most}{advice}")
    with float64_if(True):
        found = search(kind, data.y, data.inputs, period, None, progress)
    return _selection(found, data)


@preset(1)
def extended(
    y: Observations,
    model: Forecaster,
    refit: bool,
    *,
    inputs: object = None,
    progress: bool | None = None,
) -> Selection:
    """For the series of `y` alone."""
    names = model._labels or TableNames()
    if isinstance(y, Panel):
        names.check_transform(y._table.stack.transform)
        y = y._with(names.with_own_inputs(y._table.stack), y._table.joint)
    data = _Data.of(type(model), y, inputs_by_name(model, inputs), model._input_dim)
    index = _places(names, math.prod(model.batch_shape), data)
    old = rows_of(_in_one_row(model), index)
    kept = np.flatnonzero((index >= 0) & (np.asarray(old.simple) == SEARCHED))

    def searched(rows: np.ndarray, like: Forecaster | None) -> Found:
        return search(type(model), data.y[rows], data.inputs[rows], model.period, like, progress)

    with float64_if(True):
        if len(kept):
            kept = kept[np.isfinite(data.loglik(rows_of(old, kept), kept))]
        none, old = np.zeros(len(kept)), rows_of(old, kept)
        as_it_was = Found(old, none == 0, none.astype(np.int32), none)
        parts = [searched(kept, old) if refit and len(kept) else as_it_was]
        if len(new := np.setdiff1d(np.arange(len(data.y)), kept)):
            parts.append(searched(new, None))
    return _selection(in_order_of([kept, new], parts), data)


def _places(names: TableNames, size: int, data: _Data) -> np.ndarray:
    """Of each series in the fit, or -1. With no ids, new series come last."""
    if names.series and data.names and data.names.series:
        places = names.find(data.names.series, (data.names.columns or [None])[0])
        return np.array([-1 if x is None else x for x in places])
    if (count := len(data.y)) < size:
        raise ValueError(
            f"y has {count} series and no ids to match them by, but the fit has {size}"
        )
    return np.where(np.arange(count) < size, np.arange(count), -1)


def _in_one_row(model: Forecaster) -> Forecaster:
    """With one batch axis, which every array has."""

    def flat(leaf: Leaf) -> np.ndarray:
        own = leaf.value.shape[leaf.time_axis :]
        return np.broadcast_to(leaf.value, model.batch_shape + own).reshape(-1, *own)

    return map_leaves(flat, model)


def _checked(model: Forecaster) -> Forecaster:
    """Through its constructor, which makes the arrays its own."""
    fields = model._arguments()
    if isinstance(model, Combination):
        fields["members"] = tuple(map(_checked, model.members))
    return type(model)(**fields)


def _selection(found: Found, data: _Data) -> Selection:
    with float64_if(True):
        scores = data.loglik(found.model)
    converged = found.converged & np.isfinite(scores)
    status = np.where(converged, Status.CONVERGED, Status.STALLED).astype(np.int32)
    counts = (~np.isnan(data.y)).sum(axis=1, dtype=np.int32)
    fields = {
        "loglik": scores,
        "converged": converged,
        "history": scores[:, None],
        "steps": found.steps,
    }
    fields |= {"observation_count": counts, "_status": status, "_at_floor": counts < 0}
    model, fields = jax.tree.map(
        lambda x: x.reshape(data.batch + x.shape[1:]), (found.model, fields)
    )
    params = (model := _checked(model))._estimates()
    unknown, edges = (
        {name: np.full(x.shape, fill) for name, x in params.items()}
        for fill in (np.nan, np.int8(0))
    )
    out = Selection._stored(
        model=model,
        params=params,
        **fields,
        **dict.fromkeys(("loglik_stderr", "traces", "classical")),
        parameter_count=0,
        _edges=edges,
        _series_count=len(data.y),
        _per_series=True,
        _findings=Findings(unknown, np.zeros(len(data.y), np.int32)),
    )
    return out._labelled(data.names)
