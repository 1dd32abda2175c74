"""Taking some series out of a batch of fits, and joining fits into one batch."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._contracts.model import Model
from .._pytrees import checks
from .._pytrees.parameters import Leaf, changed, leaves
from .._pytrees.precision import is_x64
from .._pytrees.transfer import on_device
from .._tables.names import TableNames, listed
from .._tables.stack import labels_of_ids
from .._verbs.entry import members

if TYPE_CHECKING:
    from .result import Fit

M = TypeVar("M", bound=Model)

_BY_SERIES = (
    *("params", "loglik", "converged", "history", "steps", "observation_count"),
    *("_status", "_at_floor", "_edges", "_findings", "loglik_stderr", "traces", "classical"),
)


def selected(fit: "Fit", series: object) -> "Fit":
    fit, names = _as_batch(fit, "select"), fit._labels
    asked, count = np.asarray(series), len(fit.loglik)
    if asked.ndim > 1 or not asked.size:
        raise ValueError(f"series must be an id, or a list of at least one, not {series!r}")
    if asked.dtype == bool:
        if asked.shape != (count,) or not asked.any():
            raise ValueError(f"series must have a flag for each of the {count} fits, and one true")
        index = np.flatnonzero(asked)
    elif names is not None and len(names.series or ()) == count:
        index = names.positions([str(x) for x in asked.ravel()])
    elif asked.dtype.kind in "iu" and (abs(asked + 0.5) < count).all():
        index = asked.ravel() % count
    else:
        raise ValueError(
            f"series must be numbers under {count}, since the data had no ids, not {series!r}"
        )
    if len(set(index)) < len(index):
        raise ValueError("series names a series twice")
    own = index if asked.ndim else int(index[0])
    fields = _each(lambda x: np.asarray(x)[own], _parts(fit), like=fit)
    model = _each(np.asarray, members(fit.model, own), like=fit)
    return changed(fit, **fields, model=model)._labelled(names and names.take(index))


def joined(fits: Sequence["Fit"]) -> "Fit":
    if not isinstance(fits, Sequence) or not fits or not all(hasattr(x, "_apart") for x in fits):
        raise TypeError("fits must be a list of results of tm.fit")
    names = _joined_names([fit._labels for fit in fits], [fit.loglik.size for fit in fits])
    fits = [_as_batch(fit, "join") for fit in fits]
    longest = max(fit.history.shape[-1] for fit in fits)
    parts = [_parts(fit) for fit in fits]
    for own in parts:
        history = np.asarray(own["history"])
        own["history"] = np.pad(history, ((0, 0), (0, longest - history.shape[-1])), "edge")
    forms = [
        (jax.tree.structure((fit.model, own)), _shapes(fit))
        for fit, own in zip(fits, parts, strict=True)
    ]
    if any(form != forms[0] for form in forms):
        raise ValueError("fits must be of the same model, with the same free parameters")
    fields = _each(lambda *x: np.concatenate(x), *parts, like=fits[0])
    model = joined_models([fit.model for fit in fits], [len(fit.loglik) for fit in fits])
    model = _each(np.asarray, model, like=fits[0])
    return changed(fits[0], **fields, model=model, _per_series=True)._labelled(names)


def joined_models(models: Sequence[M], counts: Sequence[int]) -> M:
    """Of so many series each. A value that all of them share gets no batch axis."""

    def one(*own: Leaf) -> PyTree:
        if not any(x.batch_shape for x in own) and all(
            eqx.tree_equal(x.value, own[0].value) for x in own
        ):
            return own[0].value
        if own[0].axes is None:
            raise ValueError(f"fits differ in {own[0].name}, which cannot have a batch axis")
        sizes = zip(own, counts, strict=True)
        return np.concatenate(
            [np.broadcast_to(x.value, (n, *x.value.shape[x.time_axis :])) for x, n in sizes]
        )

    return jax.tree.structure(models[0]).unflatten(map(one, *map(leaves, models)))


def _as_batch(fit: "Fit", verb: str) -> "Fit":
    """Apart from its data, and with one batch axis."""
    if not checks.is_concrete(fit) or fit.loglik.ndim > 1:
        raise ValueError(f"{verb} needs fits with at most one batch axis, outside jit")
    if not fit._per_series and fit._series_count > 1:
        raise ValueError(
            f"{verb} needs a fit for each series, but this one is pooled; use per_series=True"
        )
    fit = fit._apart()
    if fit.loglik.ndim:
        return fit
    return changed(fit, **_each(lambda x: np.asarray(x)[None], _parts(fit), like=fit))


def _parts(fit: "Fit") -> dict[str, PyTree]:
    """The fields whose arrays all start with the batch axes."""
    parts = {name: getattr(fit, name) for name in _BY_SERIES}
    seasons = parts["_findings"].seasons.reshape(fit.loglik.shape)
    return parts | {"_findings": parts["_findings"]._replace(seasons=seasons)}


def _shapes(fit: "Fit") -> list[tuple[int, ...]]:
    own = [np.shape(x.value)[x.time_axis :] for x in leaves(fit.model)]
    by_series = jax.tree.leaves((fit.params, fit.traces))
    return [(fit.parameter_count,), *own, *(np.shape(x)[1:] for x in by_series)]


def _each(fn: Callable[..., np.ndarray], *trees: PyTree, like: "Fit") -> PyTree:
    """Map over the arrays. The results are JAX's or NumPy's, as those of the fit are."""

    def one(*own: PyTree) -> PyTree:
        if not eqx.is_array(own[0]):
            return own[0]
        out = np.asarray(fn(*own))
        return on_device(out) if is_x64() or like.loglik.dtype != np.float64 else out

    return jax.tree.map(one, *trees)


def _joined_names(each: list[TableNames | None], counts: list[int]) -> TableNames | None:
    if not any(each):
        return None
    own = [_with_series(x or TableNames(), count) for x, count in zip(each, counts, strict=True)]
    first = own[0]
    for kind in ("inputs", "transform", "columns"):
        values = [getattr(x, kind) for x in own]
        differ = any(x != values[0] for x in values)
        if differ and (kind != "columns" or any(len(x or ()) > 1 for x in values)):
            raise ValueError(f"fits differ in their {kind}: {', '.join(map(str, values))}")
    if any((x.series is None) != (first.series is None) for x in own):
        raise ValueError("fits must all have ids for their series, or none")
    if first.series is None:
        return first
    series = [label for x in own for label in cast(list[str], x.series)]
    if len(set(series)) < len(series):
        twice = sorted(
            {x for x, y in zip(sorted(series), sorted(series)[1:], strict=False) if x == y}
        )
        raise ValueError(f"fits have the series {listed(twice)} more than once")
    ids = {"series": np.array(series, object)}
    if first.id_columns and all(x.id_columns.keys() == first.id_columns.keys() for x in own):
        ids = {name: np.concatenate([x.id_columns[name] for x in own]) for name in first.id_columns}
    columns = first.columns if all(x.columns == first.columns for x in own) else ["value"]
    return dataclasses.replace(first, series=series, id_columns=ids, columns=columns)


def _with_series(names: TableNames, count: int) -> TableNames:
    """The fit of a single series is known by its id, or else by its column."""
    if names.series is not None or count > 1:
        return names
    by_column = (
        names.columns if names.columns != ["value"] and len(names.columns or ()) == 1 else None
    )
    return dataclasses.replace(names, series=labels_of_ids(names.id_columns) or by_column)
