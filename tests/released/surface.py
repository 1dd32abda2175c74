"""What a program can rely on: the public names, their arguments, and the command line's flags.

Run this file at a release to record that release in surface.json.
"""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path

import trimarkov_jax as tm
from trimarkov_jax._cli.main import parser

RECORD = Path(__file__).with_suffix(".json")


def arguments(fn):
    """Each as "name", "name=default", or with the stars and slashes of a signature before it."""
    marks = {"KEYWORD_ONLY": "keyword ", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "*"}
    return [
        marks.get(p.kind.name, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(fn).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]


def of_class(name, cls):
    found = {name: arguments(cls.__init__) if "__init__" in dir(cls) else []}
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for member in {*dir(cls), *fields}:
        if not member.startswith("_"):
            item = getattr(cls, member, None)
            ours = getattr(item, "__module__", "").startswith("trimarkov_jax")
            called = ours and inspect.isroutine(item) and callable(item)
            found[f"{name}.{member}"] = arguments(item) if called else []
    return found


def names(module=tm, prefix="tm"):
    found = {}
    for name in module.__all__:
        item, full = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(item):
            found |= names(item, full)
        else:
            found |= of_class(full, item) if inspect.isclass(item) else {full: arguments(item)}
    return found


def flags():
    (commands,) = (x for x in parser()._actions if isinstance(x, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "default": action.default,
            "values": action.nargs,
            "choices": list(action.choices or ()),
        }
        for command, own in commands.choices.items()
        for action in own._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    entries = sorted({**names(), **flags()}.items())
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries)
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
