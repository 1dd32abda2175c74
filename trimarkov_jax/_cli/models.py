"""MODEL and `--method` on the command line."""

import contextlib
import re
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

import trimarkov_jax as tm

from .._components.component import Additive
from .._continuous.model import Continuous
from .._continuous.times import times_of_stack
from .._contracts.estimates import present
from .._contracts.model import Model
from .._estimation.batches import joined_models
from .._estimation.selection import extended
from .._field.model import Field
from .._forecasting.model import Forecaster
from .._linear.classical import LinearGaussian
from .._linear.described import Described
from .._linear.method import LinearMethod
from .._pytrees.parameters import changed, leaves
from .._tables.names import TableNames, order_of
from .._tables.options import Options, Reading
from .._tables.panel import read_table
from .._tables.regressors import columns_of_inputs
from .._tables.stack import MAX_CELLS, Stack
from .._tables.transforms import PLAIN, Transform
from .._verbs.described import with_steps
from .._verbs.dispatch import METHODS
from .._verbs.entry import members
from .presets import FORMS, Preset


class Choice(NamedTuple):
    """A saved model, with the names of the series and columns that it was fitted to; or a preset."""

    saved: Model | None = None
    labels: list[str] | None = None
    columns: list[str] | None = None
    inputs: list[str] | None = None
    preset: Preset | None = None
    transform: Transform = PLAIN

    @property
    def model(self) -> Model:
        """The saved one."""
        return present(self.saved)

    @staticmethod
    def of(name: str) -> "Choice":
        if (preset := Preset.of(name)) is not None:
            return Choice(preset=preset)
        if not Path(name).exists():
            presets = ", ".join(x + form.usage for x, form in FORMS.items())
            raise ValueError(f"MODEL {name} is neither a file nor one of {presets}")
        saved = tm.load(name)
        model = saved.model if isinstance(saved, tm.Fit) else saved
        if not isinstance(model, Model) or isinstance(model, Field) or len(model.batch_shape) > 1:
            raise ValueError(
                f"{name}: a stream, a field or a model with several batch axes needs Python"
            )
        names = model._labels or TableNames()
        columns = names.columns if len(names.columns or ()) > 1 else None
        return Choice(model, names.series, columns, names.inputs, None, names.transform or PLAIN)

    def read(self, arguments: Namespace) -> tuple[Stack, list[str]]:
        """DATA, with its columns as one vector or as a series each, and what there is to say of it."""
        given = {name: getattr(arguments, name) for name in Options._fields}
        own = columns_of_inputs(self.inputs or [], bool(arguments.holidays))
        given |= {"inputs": arguments.inputs or own or None} | self.transform.options
        continuous = (
            self.preset.form.in_continuous_time
            if self.preset
            else isinstance(self.saved, Continuous)
        )
        if arguments.irregular and not continuous:
            raise ValueError(
                "--irregular needs a model in continuous time: local-level, local-trend, "
                "constant-velocity or a saved LinearSDE"
            )
        given["irregular"] |= continuous and not self.preset
        reading = read_table(arguments.data, Options.of(**given))
        stack = reading.stack
        with contextlib.suppress(*[ValueError] * bool(arguments.inputs)):  # they may be stand-ins
            stack = TableNames(inputs=self.inputs).with_own_inputs(stack)
        if not self.preset and (count := self.model._input_dim) and stack.inputs is None:
            raise ValueError(f"MODEL takes {count} inputs a step; name their columns with --inputs")
        by_id = (
            self.preset.name == "factor"
            if self.preset
            else len(stack.lengths) == self.model.observation_dim
        )
        if by_id and len(stack.names) == 1 < len(stack.lengths):
            stack = stack.side_by_side()
        stack = stack if self.columns is None else _by_name(stack, self.columns, arguments)
        width = len(stack.names)
        due = min(width, self.preset.form.columns) if self.preset else self.model.observation_dim
        joint = reading.joint or (self.preset.form.joint if self.preset else (due or 0) > 1)
        if joint and width != due:
            raise ValueError(
                f"MODEL takes {due} columns a step, but DATA has {width}: "
                f"{', '.join(stack.names[:30])}; choose --columns"
            )
        stack = stack if joint else stack.split()
        entries = int(stack.lengths.sum()) * self._size(len(stack.names)) ** 2
        if entries > 2 * MAX_CELLS:
            raise ValueError(
                f"DATA's steps times the square of MODEL's size are {entries:,}, over the limit "
                f"of {2 * MAX_CELLS:,}"
            )
        return stack, [f"read {reading.describe(stack)}", *(note.text for note in reading.notes)]

    def members(self, stack: Stack, group: np.ndarray) -> Model:
        """The saved model of these series."""
        if not self.model.batch_shape:
            return self.model
        if self.labels is None:
            if self.model.batch_shape[0] not in (1, len(stack.lengths)):
                raise ValueError(
                    f"MODEL is a batch of {self.model.batch_shape[0]}, but DATA has "
                    f"{len(stack.lengths)} series"
                )
            return members(self.model, group)
        known = {label: i for i, label in enumerate(self.labels)}
        wanted = np.array(stack.labels, object)[group]
        if unknown := [label for label in wanted if label not in known]:
            raise ValueError(
                f"MODEL was fitted to each of its series, and has none named {unknown[0]!r}; fit "
                "with --pooled to serve any"
            )
        return members(self.model, np.array([known[label] for label in wanted]))

    def run(
        self, verb: str, stack: Stack, group: np.ndarray, options: Mapping[str, object]
    ) -> "Ran":
        y = stack.padded(group)
        lengths = stack.lengths[group]
        steps = cast(int, options.get("steps", 0))
        model = self.timed(stack, group, steps)
        unequal = verb == "forecast" and np.ptp(lengths)
        data = (
            [series[:length] for series, length in zip(y, lengths, strict=True)] if unequal else y
        )
        is_linear = isinstance(options.get("method"), LinearMethod | None)
        keep = _wanted(verb, model, stack) if is_linear else None
        out = getattr(tm, verb)(
            model, data, inputs=stack.padded_inputs(group, steps), keep=keep, **options
        )
        return Ran(model, y, out)

    def timed(self, stack: Stack, group: np.ndarray, horizon: int = 0) -> Model:
        """The saved model of these series, at their times if those count."""
        model = self.members(stack, group)
        if isinstance(model, Continuous):
            return model.at(times_of_stack(stack.take(group), horizon))
        return model

    def fit(self, stack: Stack, arguments: Namespace) -> list[tuple[np.ndarray, tm.Fit]]:
        """A fit for each group of series."""
        if self.chooses:
            return [(stack.everything, self._selection(stack, arguments))]
        each, fits = len(stack.lengths) > 1 and not arguments.pooled, []
        for group in stack.groups() if each else [np.arange(len(stack.lengths))]:
            y, inputs = stack.padded(group), stack.padded_inputs(group)
            if np.isnan(y).all():
                raise ValueError("DATA has no value to fit")
            if self.preset:
                times = {"times": times_of_stack(stack.take(group))} if stack.irregular else {}
                fit = self.preset.fit(y, inputs=inputs, per_series=each, **times)
            else:
                free = arguments.free and [name.strip() for name in arguments.free.split(",")]
                fit = tm.fit(self.timed(stack, group), y, free=free, inputs=inputs, per_series=each)
            fits.append((group, changed(fit, model=with_steps(fit.model, None))))
        return fits

    def fitted(self, stack: Stack, arguments: Namespace) -> tuple["Choice", list[str]]:
        """A preset with its fitted model, and the notes of the fit."""
        has_new = self.labels is not None and not set(stack.labels) <= set(self.labels)
        if self.saved is not None and not (self.chooses and has_new):
            return self, []
        fits = self.fit(stack, arguments)
        return joined(stack, fits), notes_of(stack, fits)

    @property
    def chooses(self) -> bool:
        return self.preset.form.chooses if self.preset else isinstance(self.saved, Forecaster)

    def _selection(self, stack: Stack, arguments: Namespace) -> tm.Fit:
        """A saved model keeps its forms, and only the command `fit` estimates their values again."""
        if arguments.pooled or getattr(arguments, "free", None):
            raise ValueError(
                "MODEL chooses a model for each series, and takes no --pooled or --free"
            )
        if np.isnan(stack.values).all():
            raise ValueError("DATA has no value to fit")
        panel = tm.Panel(Reading(stack, True, None, []))
        if self.preset:
            return self.preset.fit(panel)
        return extended(panel, cast(Forecaster, self.saved), arguments.command == "fit")

    def _size(self, width: int) -> int:
        if self.preset:
            return self.preset.size(width)
        if self.chooses:
            return 1
        if isinstance(self.model, Described):
            return self.model.state_dim
        return max(
            max(np.shape(x.value)[len(x.batch_shape) + x.varying :], default=1)
            for x in leaves(self.model)
        )


class Ran(NamedTuple):
    """A verb's result for a group of series, with their model and their padded data."""

    model: Model
    y: np.ndarray
    estimate: tm.Estimate


def _wanted(verb: str, model: Model, stack: Stack) -> tuple[str, ...] | None:
    """Components stand in for the state. The signal is in the units and the columns of the data."""
    law = "observation" if verb == "forecast" else "signal"
    if isinstance(model, Additive):
        return f"{law}_mean", f"{law}_cov", "components"
    if isinstance(model, Continuous) or (stack.transform and isinstance(model, LinearGaussian)):
        return f"{law}_mean", f"{law}_cov", "mean", "cov"
    return None


def _by_name(stack: Stack, columns: list[str], arguments: Namespace) -> Stack:
    """The columns that a model was fitted to, in its order. `--columns` can stand others in."""
    try:
        return stack.with_columns(order_of("columns", columns, stack.names))
    except ValueError:
        if arguments.columns:
            return stack
        raise ValueError(
            f"MODEL was fitted to the columns {', '.join(columns)}, but DATA has "
            f"{', '.join(stack.names[:30])}; give their stand-ins, in that order, with --columns"
        ) from None


def notes_of(stack: Stack, fits: list[tuple[np.ndarray, tm.Fit]]) -> list[str]:
    labels = np.array(stack.labels, object)
    return [note for group, fit in fits for note in fit._notes(list(labels[group]))]


def joined(stack: Stack, fits: list[tuple[np.ndarray, tm.Fit]]) -> Choice:
    """The models of all groups, as one batch in the order of the series."""
    columns = stack.names if len(stack.names) > 1 else None
    inputs = stack.inputs and stack.inputs.names
    if not fits[0][1].model.batch_shape:
        return Choice(fits[0][1].model, None, columns, inputs, None, stack.transform)
    order = np.argsort(np.concatenate([group for group, _ in fits]))
    whole = joined_models([fit.model for _, fit in fits], [len(group) for group, _ in fits])
    return Choice(members(whole, order), stack.labels, columns, inputs, None, stack.transform)


def method_named(text: str | None) -> tm.Method | None:
    """Such as "square-root" or "bootstrap:1000"."""
    if text is None:
        return None
    name, _, size = text.strip().partition(":")
    known = {cls.__name__.lower(): cls for cls in METHODS}
    if (cls := known.get(re.sub("[-_]", "", name.lower()))) is None:
        raise ValueError(f"there is no method {name!r}; choose from {', '.join(known)}")
    if size and not (size.isdecimal() and int(size) <= 10**7):
        raise ValueError(
            f"method {text}: the size must be a whole number, up to the limit of 10,000,000"
        )
    try:
        return cls(*[int(size)] if size else [])  # pyright: ignore[reportCallIssue]
    except TypeError:
        raise ValueError(
            f"method {text}: "
            + ("it takes no size" if size else f"give its size, as in {name}:100")
        ) from None
