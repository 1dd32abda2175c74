"""Build api.md from the docstrings. Run `make api` after changing a public one."""

import inspect
import re
from pathlib import Path
from typing import Any

import trimarkov_jax as tm

PAGE = Path(__file__).with_suffix(".md")


def signature(item: Any) -> str:
    parameters = list(
        inspect.signature(item.__init__ if inspect.isclass(item) else item).parameters.values()
    )
    bare = [
        p.replace(annotation=p.empty) for p in parameters if p.name != "self" and p.name[0] != "_"
    ]
    return str(inspect.Signature(bare)).replace("<factory>", "...")


def text(item: Any) -> str:
    """The docstring, with its lists of arguments as Markdown lists."""
    head, *sections = re.split(r"^(?:Args|Attributes):\n", inspect.getdoc(item) or "", flags=re.M)
    listed = (
        re.sub(r"^ {8}", "  ", re.sub(r"^ {4}(\w+):", r"- `\1`:", x, flags=re.M), flags=re.M)
        for x in sections
    )
    return "".join([head, *listed])


def entry(name: str, item: Any) -> str:
    results = (tm.Estimate, tm.Fit, tm.Observation, tm.Panel, tm.Study, tm.Trajectories)
    call = "" if item in results or inspect.isabstract(item) else signature(item)
    parts = [f"### {name}", f"`tm.{name}{call}`", text(item)]
    members = {}
    for base in reversed(inspect.getmro(item)) if inspect.isclass(item) else ():
        if base.__module__.startswith("trimarkov_jax") and (
            base is item or not issubclass(base, tm.Method | tm.Emission)
        ):
            members |= vars(base)
    members.pop("replace", None)  # every model has it, and docs/arrays.md describes it
    protocol = (
        inspect.isclass(item)
        and issubclass(item, tm.Method | tm.Emission)
        and item not in (tm.Method, tm.Emission)
    )
    lines = []
    for key, member in {}.items() if protocol else members.items():
        if not key.startswith("_") and (
            isinstance(member, property | staticmethod | classmethod) or inspect.isfunction(member)
        ):
            found = getattr(item, key)
            if doc := inspect.getdoc(found):
                call = "" if isinstance(member, property) else signature(found)
                lines.append(f"- `.{key}{call}`: {' '.join(doc.split())}")
    return "\n\n".join([*parts, *["\n".join(lines)] * bool(lines)])


def build() -> str:
    public = {name: getattr(tm, name) for name in tm.__all__}
    groups: dict[str, list[str]] = {
        "Verbs and functions": [],
        "Models": [],
        "Methods": [],
        "Results and other types": [],
    }
    for name, item in public.items():
        bases = {base.__name__ for base in getattr(item, "__mro__", ())}
        if inspect.ismodule(item):
            groups[f"tm.{name}"] = [
                text(item),
                *(entry(f"{name}.{x}", getattr(item, x)) for x in item.__all__),
            ]
        else:
            kind = (
                0
                if not bases
                else 1
                if "Parameterised" in bases
                else 2
                if bases & {"Method", "Fitter"}
                else 3
            )
            list(groups.values())[kind].append(entry(name, item))
    sections = (f"## {title}\n\n" + "\n\n".join(entries) for title, entries in groups.items())
    return (
        "\n\n".join(
            ["# API reference", "`make api` builds this page from the docstrings.", *sections]
        )
        + "\n"
    )


if __name__ == "__main__":
    PAGE.write_text(build(), "utf-8")
