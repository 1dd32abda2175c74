"""The entries of each kind of file."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._contracts.method import Method
from .._contracts.model import Model
from .._estimation.iterated_search import Traces
from .._estimation.result import Findings, Fit, LikelihoodRatio
from .._estimation.selection import Selection
from .._forecasting.model import Forecaster
from .._runtime.blueprint import Foreign, Slot, blueprint, built
from .._runtime.packing import as_words, key_impl
from .._tables.names import TableNames
from .._tables.transforms import LOG, LOG1P, PLAIN, Transform
from .._verbs.dispatch import check_model
from .._verbs.streams import StreamState
from .values import Json, array_from, decode, encode, kept

_OF_EACH_FIT = {
    name.lstrip("_"): name
    for name in (
        "loglik",
        "converged",
        "history",
        "steps",
        "observation_count",
        "_status",
        "_at_floor",
    )
}


def of_model(model: Model) -> Json:
    names = model._labels or TableNames()
    given = {
        "series": names.series,
        "columns": names.columns,
        "inputs": names.inputs,
        "log": None if names.transform is None else _of_transform(names.transform),
        "fitted_lags": list(names.fitted_lags) or None,
    }
    return {"model": encode(model)} | {kind: x for kind, x in given.items() if x is not None}


def to_model(document: Json, like: Model | None) -> Model:
    model = check_model(decode(document["model"], like, "model"))
    names = {kind: document.get(kind) for kind in ("series", "columns", "inputs")}
    sizes = ((1, *model.batch_shape)[-1], model.observation_dim, model._input_dim)
    for (kind, own), size in zip(names.items(), sizes, strict=True):
        if own is None:
            continue
        is_text = isinstance(own, list) and all(isinstance(x, str) for x in own)
        # A model may read only some of the inputs, and a batch axis of one broadcasts.
        if not is_text or (
            size not in (None, len(own))
            and not {"series": 1 in (size, len(own)), "inputs": size < len(own)}.get(kind)
        ):
            raise ValueError(f"it is damaged: it does not name each of its {kind}")
    transform, lags = _to_transform(document.get("log")), document.get("fitted_lags", [])
    if not isinstance(lags, list) or not all(type(x) is int for x in lags):
        raise ValueError(f"fitted_lags must be whole numbers, not {lags!r}")
    is_named = transform is not None or lags or any(names.values())
    labels = TableNames(**names, transform=transform, fitted_lags=tuple(lags))
    return model._labelled(labels if is_named else None)


def _of_transform(transform: Transform) -> bool | str | Json:
    """All share one key, so that a release which knows only logarithms refuses the others."""
    return transform.options if transform.power else "log1p" if transform.shift else bool(transform)


def _to_transform(value: object) -> Transform | None:
    if value in (None, False, True, "log1p"):
        return {False: PLAIN, True: LOG, "log1p": LOG1P}.get(cast(bool | str, value))
    power = value.get("box_cox") if isinstance(value, dict) else None
    if isinstance(power, float) and -1 <= power <= 2:
        return Transform(power)
    raise ValueError(f'log must be true or false, "log1p" or a Box-Cox power, not {value!r}')


def of_fit(fit: Fit) -> Json:
    fit, names = fit._apart(), fit._labels or TableNames()
    assert fit._findings is not None
    return (
        of_model(fit.model)
        | {entry: encode(getattr(fit, name)) for entry, name in _OF_EACH_FIT.items()}
        | {
            "params": encode(fit.params),
            "stderr": _arrays_of(fit._findings.stderr),
            "edges": _arrays_of(fit._edges),
            "seasons": encode(fit._findings.seasons),
            "parameter_count": fit.parameter_count,
            "series_count": fit._series_count,
            "per_series": fit._per_series,
            "ids": {name: x.tolist() for name, x in names.id_columns.items()},
            "library": names.library,
        }
        | _of_iterated(fit)
        | ({} if fit.classical is None else {"classical": encode(fit.classical)})
    )


def _of_iterated(fit: Fit) -> Json:
    if fit.traces is None:
        return {}
    traces = {"params": _arrays_of(fit.traces.params), "loglik": encode(fit.traces.loglik)}
    return {"loglik_stderr": encode(fit.loglik_stderr), "traces": traces}


def _to_iterated(document: Json, params: PyTree) -> dict[str, PyTree]:
    if (traces := document.get("traces")) is None:
        return {"loglik_stderr": None, "traces": None}
    loglik = kept(array_from(traces["loglik"], "traces"))
    return {
        "loglik_stderr": kept(array_from(document["loglik_stderr"], "loglik_stderr")),
        "traces": Traces(_like(params, traces["params"], "traces"), loglik),
    }


def to_fit(document: Json, like: Fit | Model | None) -> Fit:
    is_fit = isinstance(like, Fit)
    model = to_model(document, like.model if isinstance(like, Fit) else like)
    params = decode(document["params"], like.params if is_fit else None, "params")
    params = jax.tree.map(lambda x: kept(x) if isinstance(x, np.ndarray) else x, params)
    fields = {
        name: kept(array_from(document[entry], entry)) for entry, name in _OF_EACH_FIT.items()
    }
    batch = fields["loglik"].shape
    if any(x.shape[: x.ndim - (name == "history")] != batch for name, x in fields.items()):
        raise ValueError("it is damaged: its entries differ in their number of fits")
    stderr, edges = (_like(params, document[entry], entry) for entry in ("stderr", "edges"))
    fit = (Selection if isinstance(model, Forecaster) else Fit)._stored(
        model=model,
        params=params,
        **fields,
        **_to_iterated(document, params),
        classical=_to_ratio(document.get("classical"), batch),
        _edges=edges,
        parameter_count=int(document["parameter_count"]),
        _series_count=int(document["series_count"]),
        _per_series=document["per_series"] is True,
        _findings=Findings(stderr, array_from(document["seasons"], "seasons")),
    )
    if model._labels is None:
        return fit
    ids = {name: _as_ids(x) for name, x in document["ids"].items()}
    own = dataclasses.replace(model._labels, id_columns=ids, library=document["library"])
    return fit._labelled(own)


def _to_ratio(items: Json, batch: tuple[int, ...]) -> LikelihoodRatio | None:
    if items is None:
        return None
    ratio = LikelihoodRatio._make(array_from(x, "classical") for x in items)
    if any(x.shape != batch for x in ratio):
        raise ValueError("it is damaged: its entries differ in their number of fits")
    return ratio


def _as_ids(ids: list[Json]) -> np.ndarray:
    return np.array(ids, None if all(isinstance(x, int) for x in ids) else object)


def _arrays_of(tree: PyTree | None) -> Json:
    return None if tree is None else encode(jax.tree.leaves(tree))


def _like(params: PyTree, items: Json, where: str) -> PyTree | None:
    """An array for each floating one of `params`."""
    if items is None:
        return None
    structure = jax.tree.structure(eqx.filter(params, eqx.is_inexact_array))
    return structure.unflatten(kept(array_from(x, where)) for x in items)


def of_stream(state: StreamState) -> Json:
    """`layout` is left out if the method or its belief has a type of the user's."""
    arrays: list[Array] = []

    def slot(x: PyTree) -> PyTree:
        if not eqx.is_array(x):
            return x
        arrays.append(x)
        return Slot(len(arrays) - 1)

    try:
        layout = blueprint(jax.tree.map(slot, state))
    except Foreign:
        layout = None
    impls = [key_impl(x) for x in arrays]
    return {"layout": layout, "keys": impls, "arrays": encode([as_words(x) for x in arrays])}


def to_stream(document: Json, like: StreamState | None) -> StreamState:
    own = (kept(array_from(x, "arrays")) for x in document["arrays"])
    arrays = [
        x if impl is None else jax.random.wrap_key_data(x, impl=impl)
        for x, impl in zip(own, document["keys"], strict=True)
    ]
    if document["layout"] is not None:
        state = built(document["layout"], arrays)
    elif not isinstance(like, StreamState):
        raise ValueError(
            "its method is code, which files do not hold: pass like=tm.init(model, method=...)"
        )
    else:
        dynamic, static = eqx.partition(like, eqx.is_array)
        state = eqx.combine(jax.tree.structure(dynamic).unflatten(arrays), static)
    if not isinstance(state, StreamState) or not isinstance(state.method, Method):
        raise ValueError("it is damaged: it holds no state of a stream")
    return state
