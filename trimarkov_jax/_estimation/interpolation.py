"""Estimates of a process in continuous time, at times with no observation."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Float

from .._continuous.timed import Timed
from .._continuous.times import END, as_times, in_seconds, is_listed, steps_between, times_of_stack
from .._contracts.method import Method
from .._contracts.results import Estimate
from .._linear.system import LinearModel
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import TimeVarying, leaves
from .._pytrees.transfer import on_device
from .._runtime.devices import Devices
from .._tables.arrays import Observations, check_lengths, inputs_of, read_inputs
from .._tables.frames import columns_of, library_of
from .._tables.labels import IndexLabels, Labels
from .._tables.panel import Panel
from .._tables.times import Times
from .._verbs.dispatch import check_model
from .._verbs.entry import takes_data
from .._verbs.inference import smooth

_FIELDS = ("mean", "cov", "signal_mean", "signal_cov")


@takes_data
def interpolate(
    model: Timed,
    y: Observations,
    at: Observations,
    *,
    times: Observations | None = None,
    method: Method | None = None,
    inputs: Observations | None = None,
    mesh: Devices = None,
) -> Estimate:
    """The law of the state and of the signal at any times, given the whole series.

    Args:
        model: a `LinearSDE` or one of its ready-made processes; or a `NonlinearSDE`, for its state alone.
        y: as for `smooth`, as are `method`, `inputs` and `mesh`.
        at: the times wanted, in any order: one array for all series, or one for each. They may lie
            after the data, and before them if the model starts diffuse or stationary.
        times: those of `y`, as for `model.at`; by default those of a panel or of a frame's index.
    """
    if not isinstance(check_model(model), Timed):
        raise TypeError(
            f"model must be a tm.LinearSDE or tm.NonlinearSDE, not a {type(model).__name__}; "
            "other models take NaN for a step with no value"
        )
    model = model._with_steps(None)
    if varying := [leaf.name for leaf in leaves(model) if leaf.varying]:
        raise ValueError(f"{varying[0]} varies from step to step, so it has no value between them")
    width, data = model.observation_dim, model._read(y)
    steps = data.values.shape[-2]
    known, wanted = _each("times", _times_of(y, times, width)), _each("at", at)
    check_lengths("times", np.array([len(x) for x in known]), data.needs(0)())
    if (longest := max(map(len, known))) != steps:
        raise ValueError(f"times has {longest} entries, but y has {steps} steps")
    steps_between(known)  # refuses times out of order
    merged = _merged(known, wanted)
    if not model._starts_at_any_time and (merged[..., steps:] < 0).any():
        raise ValueError(
            "at has a time before the first observation, where the initial law is given"
        )
    order = np.argsort(merged, axis=-1, kind="stable")
    with np.errstate(invalid="ignore"):
        gaps = np.diff(np.take_along_axis(merged, order, -1), append=np.inf)
    last = np.maximum.accumulate(np.where(order < steps, order, 0), axis=-1)
    values = _rows(data.values, last)
    u = read_inputs(inputs_of(y, inputs, width), model._input_dim, steps, data.needs(0))
    names = _FIELDS if isinstance(model, LinearModel) else _FIELDS[:2]
    out = smooth(
        model._with_steps(TimeVarying(np.where(np.isfinite(gaps), gaps, END))),
        values + np.where(order < steps, 0, np.nan)[..., None].astype(np.float32),
        method=method,
        inputs=None if u is None else _rows(u, last),
        keep=names,
        mesh=mesh,
    )
    places = np.argsort(order, axis=-1)[..., steps:]
    fields = {
        name: on_device(_rows(getattr(out, name), places, 1 + name.endswith("cov")))
        for name in names
    }
    return Estimate._of(fields | {"ok": out.ok})._labelled(_labels(y, width, at, wanted))


def _times_of(y: Observations, times: Observations | None, width: int | None) -> Observations:
    if times is not None:
        return times
    if isinstance(y, Panel):
        return times_of_stack(y._stack(width))
    if library_of(y) is not None and (own := [x for x in columns_of(y) if x.is_time or x.key]):
        return own[-1].values.to_native()
    raise ValueError(
        "times are required: those of y, unless it is a panel or a frame that has them"
    )


def _each(name: str, times: Observations) -> list[np.ndarray]:
    """Those of each series, or one array for all."""
    if is_listed(times):
        found = [as_times(f"{name}[{i}]", x) for i, x in enumerate(cast(Sequence[object], times))]
    else:
        found = list(np.atleast_2d(as_times(name, times)))
    if any(x.ndim > 1 for x in found):
        raise ValueError(f"{name} may have one batch axis at most")
    return found


def _merged(known: list[np.ndarray], wanted: list[np.ndarray]) -> Float[np.ndarray, "*batch T+M"]:
    """Both, from each series' first time. Padding comes after every time."""
    count = max(len(known), len(wanted))
    if {len(known), len(wanted)} - {1, count}:
        raise ValueError(f"at has {len(wanted)} series, but times has {len(known)}")
    if len({x.dtype.kind.replace("i", "f") for x in (*known, *wanted)}) > 1:
        raise ValueError(f"at holds {wanted[0].dtype}, but the times of y are {known[0].dtype}")
    sizes = [max(map(len, x)) for x in (known, wanted)]
    merged = np.full((count, sum(sizes)), np.inf)
    for row, own, new in zip(merged, itertools.cycle(known), itertools.cycle(wanted)):
        row[: len(own)], row[sizes[0] :][: len(new)] = (
            in_seconds(own - own[0]),
            in_seconds(new - own[0]),
        )
    return merged if count > 1 else merged[0]


def _rows(values: AnyArray, index: np.ndarray, rank: int = 1) -> AnyArray:
    """Along the time axis, which `rank` axes follow."""
    xp = checks.array_module(values)
    values, index = xp.asarray(values), index.reshape(index.shape + (1,) * rank)
    size = max(values.ndim, index.ndim)
    return xp.take_along_axis(
        values[(None,) * (size - values.ndim)], index[(None,) * (size - index.ndim)], -rank - 1
    )


def _labels(
    y: Observations, width: int | None, at: Observations, wanted: list[np.ndarray]
) -> Labels:
    if not isinstance(y, Panel):
        return IndexLabels(list(wanted), library_of(y) or library_of(at))
    labels = y._labels(width)
    stack = labels.stack
    wanted = wanted * len(stack.lengths) if len(wanted) == 1 else wanted
    times = np.concatenate(wanted)
    if stack.times.dated:
        style = "duration" if times.dtype.kind == "m" else "%Y-%m-%d %H:%M:%S"
        own = times.astype(f"{times.dtype.kind}8[us]").astype(np.int64)
        shown = Times(own, style, stack.times.zone, None if stack.times.zone is None else 0)
    else:
        shown = Times(times)
    lengths = np.array([len(x) for x in wanted])
    return dataclasses.replace(
        labels, stack=stack._replace(times=shown, lengths=lengths), periods=None
    )
