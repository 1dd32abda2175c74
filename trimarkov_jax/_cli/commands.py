"""The commands that take a model."""

import sys
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

import trimarkov_jax as tm

from .. import _storage
from .._io.pictures import picture
from .._tables.files import output
from .._tables.files.source import MAX_CELLS
from . import results
from .models import Choice, joined, method_named
from .sketch import draw_estimates

_PANELS = 4


def fit(arguments: Namespace) -> None:
    choice = _choice(arguments)
    if choice.preset and arguments.free:
        raise ValueError("--free goes with a saved model, not with a preset")
    panel = choice.read(arguments)
    with picture(arguments.plot, min(len(panel.lengths), _PANELS)) as axes:
        fits = choice.fit(panel, arguments)
        fitted = joined(panel, fits)
        draw_estimates(axes, "smooth", fitted, panel, {})
        saves = (
            arguments.output not in (None, "-")
            and Path(arguments.output).suffix.lower() not in output.SUFFIXES
        )
        print(*(result for _, result in fits), sep="\n", file=sys.stdout if saves else sys.stderr)
    if saves:
        _storage.write(
            str(arguments.output), fitted.model, series=fitted.labels, columns=fitted.columns
        )
    else:
        output.write(results.parameters(panel, fits), arguments.output)


def filter(arguments: Namespace) -> None:
    choice, verb = _choice(arguments), arguments.command
    options = {"method": method_named(arguments.method), "key": jax.random.key(arguments.seed)}
    panel = choice.read(arguments)
    if verb == "forecast":
        _check_size("--steps", arguments.steps * len(panel.lengths))
        options["steps"] = arguments.steps
    with picture(arguments.plot, min(len(panel.lengths), _PANELS)) as axes:
        choice = choice.fitted(panel, arguments)
        frame = results.estimates(verb, choice, panel, options)
        draw_estimates(axes, verb, choice, panel, options)
    output.write(frame, arguments.output)


smooth = forecast = filter


def simulate(arguments: Namespace) -> None:
    choice, steps = _truth(arguments), arguments.steps
    shape = (arguments.runs, *choice.model.batch_shape)
    _check_size("--steps times --runs", steps * int(np.prod(shape)))
    with picture(arguments.plot, 1) as axes:
        runs = tm.simulate(choice.model, jax.random.key(arguments.seed), steps, shape)
        for ax in axes:
            ax.plot(np.asarray(runs.observations)[..., 0].reshape(-1, steps)[:10].T, linewidth=1)
    output.write(results.trajectories(runs, shape, choice.labels), arguments.output)


def study(arguments: Namespace) -> None:
    names = arguments.methods.split(",") if arguments.methods else [None]
    methods = {(name or "default").strip(): method_named(name) for name in names}
    choice = _truth(arguments)
    _check_size("--steps", arguments.steps)
    options = {name: getattr(arguments, name) for name in ("runs", "steps", "checkpoint")}
    with picture(arguments.plot, 1) as axes:
        table = tm.study(choice.model, methods, key=jax.random.key(arguments.seed), **options)
        for ax in axes:
            tm.plot.study(
                table, "rmse" if "rmse" in next(iter(table.values())) else "regime_error", ax=ax
            )
    output.write(results.scores(table, choice.labels), arguments.output)


def _choice(arguments: Namespace) -> Choice:
    """Also refuses, before any work, outputs that cannot be written or would replace an input."""
    inputs = [
        Path(x)
        for x in (arguments.data, arguments.model * (arguments.command != "fit"))
        if x and Path(x).is_file()
    ]
    for path in (Path(x) for x in (arguments.output, arguments.plot) if x not in (None, "-")):
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
        if path.exists() and any(map(path.samefile, inputs)):
            raise ValueError(f"{path} is also an input; write to another file")
    output.check(arguments.output)
    return Choice.of(arguments.model)


def _truth(arguments: Namespace) -> Choice:
    choice = _choice(arguments)
    if bool(choice.preset) != (arguments.data is not None):
        raise ValueError(
            "DATA is required with a preset, which is fitted to it, and is not used with a saved model"
        )
    return choice.fitted(choice.read(arguments), arguments) if choice.preset else choice


def _check_size(name: str, rows: int) -> None:
    if rows > MAX_CELLS // 8:
        raise ValueError(f"{name} gives {rows:,} rows, over the limit of {MAX_CELLS // 8:,}")
