"""What MkDocs adds to these pages: the README, the notebooks, equations and the list of public names."""

import inspect
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import trimarkov_jax as tm

ROOT = Path(__file__).parent.parent
GROUPS = {
    "Parameterised": "Models",
    "Method": "Methods",
    "Fitter": "Methods",
    "ParameterSampler": "Methods",
    "object": "Results and other types",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "api.md":
        return markdown + reference()
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return re.sub(r"```math\n(.*?)```", typeset, markdown, flags=re.S)


def typeset(block: re.Match[str]) -> str:
    """As MathML, which browsers draw with no script."""
    return f'<div style="overflow-x: auto">{convert(block[1], display="block")}</div>'


def reference() -> str:
    groups = {title: [] for title in ("Verbs and functions", *GROUPS.values())}
    for name in tm.__all__:
        item = getattr(tm, name)
        if inspect.ismodule(item):
            entries = (entry(f"{name}.{own}", getattr(item, own)) for own in item.__all__)
            groups[f"tm.{name}"] = [inspect.getdoc(item), *entries]
        else:
            bases = [base.__name__ for base in getattr(item, "__mro__", ())]
            title = next((GROUPS[base] for base in bases if base in GROUPS), "Verbs and functions")
            groups[title].append(entry(name, item))
    return "".join(f"\n\n## {title}\n\n" + "\n\n".join(own) for title, own in groups.items())


def entry(name: str, item: object) -> str:
    """The steps of a method and the densities of an emission are documented once, on their base."""
    bases = getattr(item, "__mro__", ())[1:]
    own = tm.Method not in bases and tm.Emission not in bases
    options = {
        "heading": f"tm.{name}",
        "toc_label": name,
        "filters": '["!^_", "!^replace$"]' if own else '["!."]',
        "inherited_members": "true",
    }
    lines = "".join(f"\n      {key}: {value}" for key, value in options.items())
    return f"::: {item.__module__}.{item.__qualname__}\n    options:{lines}"


class Constructors(griffe.Extension):
    """Equinox makes a constructor from the fields, which only the live class shows."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        live = griffe.dynamic_import(cls.path) if cls.path.startswith(tm.__name__) else None
        is_built = inspect.isclass(live) and issubclass(live, tm.components.Component | tm.Method)
        if is_built and "__init__" not in cls.members and not inspect.isabstract(live):
            own = (
                griffe.Parameter(
                    x.name,
                    kind=griffe.ParameterKind[x.kind.name.lower()],
                    default=None if x.default is x.empty else repr(x.default),
                )
                for x in inspect.signature(live.__init__).parameters.values()
            )
            cls.set_member(
                "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*own))
            )
