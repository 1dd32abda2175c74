"""The commands that take a model."""

import dataclasses
import sys
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

import trimarkov_jax as tm

from .._continuous.model import Continuous
from .._io.pictures import picture
from .._pytrees.parameters import changed
from .._tables.names import TableNames
from .._tables.stack import MAX_CELLS
from . import output, results
from .models import Choice, joined, method_named
from .sketch import draw_estimates, draw_scores, is_track

_PANELS = 4


def fit(arguments: Namespace) -> None:
    choice = _choice(arguments)
    if choice.preset and arguments.free:
        raise ValueError("--free goes with a saved model, not with a preset")
    stack, summary = choice.read(arguments)
    with picture(arguments.plot, min(len(stack.lengths), _PANELS), tall=is_track(stack)) as axes:
        fits = choice.fit(stack, arguments)
        fitted = joined(stack, fits)
        draw_estimates(axes, "filter" if fitted.chooses else "smooth", fitted, stack, {})
        saves = (
            arguments.output not in (None, "-")
            and Path(arguments.output).suffix.lower() not in output.SUFFIXES
        )
        _say(summary)
        print(*(result for _, result in fits), sep="\n", file=sys.stdout if saves else sys.stderr)
    if saves:
        names = TableNames(fitted.labels, fitted.columns, fitted.inputs, stack.transform)
        names = dataclasses.replace(names, fitted_lags=(fits[0][1]._labels or names).fitted_lags)
        tm.save(str(arguments.output), changed(fitted.model)._labelled(names))
    else:
        output.write(results.parameters(stack, fits), arguments.output)


def filter(arguments: Namespace) -> None:
    choice, verb = _choice(arguments), arguments.command
    options = {"method": method_named(arguments.method), "key": jax.random.key(arguments.seed)}
    stack, summary = choice.read(arguments)
    level = arguments.level or [0.95] * bool(stack.transform)
    if verb == "forecast":
        _check_size("--steps", arguments.steps * len(stack.lengths))
        stack.check_future(arguments.steps)
        options["steps"] = arguments.steps
    with picture(arguments.plot, min(len(stack.lengths), _PANELS), tall=is_track(stack)) as axes:
        choice, notes = choice.fitted(stack, arguments)
        frame = results.estimates(verb, choice, stack, options, level)
        draw_estimates(axes, verb, choice, stack, options, max(level, default=0.95))
    _say(summary + notes)
    output.write(frame, arguments.output)


smooth = forecast = filter


def backtest(arguments: Namespace) -> None:
    """A preset is fitted to the steps before the first origin."""
    choice = _choice(arguments)
    stack, summary = choice.read(arguments)
    held_out = arguments.steps + arguments.origins - 1
    if held_out >= stack.lengths.max():
        raise ValueError(
            f"--steps and --origins hold out {held_out} steps, but DATA has only {stack.lengths.max()}"
        )
    _check_size("--steps times --origins", arguments.steps * arguments.origins * len(stack.lengths))
    options = {name: getattr(arguments, name) for name in ("steps", "origins", "period")}
    options |= {"method": method_named(arguments.method), "key": jax.random.key(arguments.seed)}
    with picture(arguments.plot, 1) as axes:
        choice, notes = choice.fitted(stack.without_last(held_out), arguments)
        frame = results.scores_ahead(choice, stack, options | {"level": arguments.level})
        for ax in axes:
            draw_scores(ax, frame)
    _say(summary + notes)
    output.write(frame, arguments.output)


def simulate(arguments: Namespace) -> None:
    (choice, summary), steps = _truth(arguments), arguments.steps
    shape = (arguments.runs, *choice.model.batch_shape)
    _check_size("--steps times --runs", steps * int(np.prod(shape)))
    with picture(arguments.plot, 1) as axes:
        runs = tm.simulate(choice.model, jax.random.key(arguments.seed), steps, shape)
        for ax in axes:
            ax.plot(np.asarray(runs.observations)[..., 0].reshape(-1, steps)[:10].T, linewidth=1)
    if choice.transform:
        runs = changed(runs, observations=choice.transform.back(np.asarray(runs.observations)))
    _say(summary)
    output.write(results.trajectories(runs, shape, choice.labels), arguments.output)


def study(arguments: Namespace) -> None:
    names = arguments.methods.split(",") if arguments.methods else [None]
    methods = {(name or "default").strip(): method_named(name) for name in names}
    choice, summary = _truth(arguments)
    _check_size("--steps", arguments.steps)
    options = {name: getattr(arguments, name) for name in ("runs", "steps", "checkpoint")}
    with picture(arguments.plot, 1) as axes:
        table = tm.study(choice.model, methods, key=jax.random.key(arguments.seed), **options)
        for ax in axes:
            tm.plot.study(
                table, "rmse" if "rmse" in next(iter(table.values())) else "regime_error", ax=ax
            )
    _say(summary)
    output.write(results.scores(table, choice.labels), arguments.output)


def _choice(arguments: Namespace) -> Choice:
    """Also refuses, before any work, outputs that cannot be written or would replace an input."""
    paths = (arguments.data, arguments.model * (arguments.command != "fit"))
    inputs = [Path(x) for x in paths if x and Path(x).is_file()]
    for path in (Path(x) for x in (arguments.output, arguments.plot) if x not in (None, "-")):
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
        if path.exists() and any(map(path.samefile, inputs)):
            raise ValueError(f"{path} is also an input; write to another file")
    output.check(arguments.output)
    return Choice.of(arguments.model)


def _truth(arguments: Namespace) -> tuple[Choice, list[str]]:
    """The model to draw from, and what there is to say of its data."""
    choice = _choice(arguments)
    if bool(choice.preset) != (arguments.data is not None):
        raise ValueError(
            "DATA is required with a preset, which is fitted to it, and is not used with a saved model"
        )
    if arguments.inputs or (not choice.preset and choice.model._input_dim):
        raise ValueError(
            f"{arguments.command} has no inputs to give a model that takes them; use Python"
        )
    if arguments.irregular or isinstance(choice.saved, Continuous):
        raise ValueError(
            f"{arguments.command} has no times to give a model in continuous time; use Python"
        )
    if not choice.preset:
        return choice, []
    stack, summary = choice.read(arguments)
    choice, notes = choice.fitted(stack, arguments)
    return choice, summary + notes


def _say(lines: list[str]) -> None:
    """Once the work has succeeded, so that an error stays one line."""
    for line in lines:
        print(f"trimarkov: {line}", file=sys.stderr)


def _check_size(name: str, rows: int) -> None:
    if rows > MAX_CELLS // 8:
        raise ValueError(f"{name} gives {rows:,} rows, over the limit of {MAX_CELLS // 8:,}")
