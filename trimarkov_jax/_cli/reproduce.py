"""Run the chosen experiments."""

import re
from argparse import Namespace

from .._io.pictures import picture
from .._thesis import chains, jumps, linear, scans

_FOUND = {
    re.sub(r"_(\d)_(\d)", r"\1.\2", name): fn
    for module in (scans, chains, linear, jumps)
    for name, fn in vars(module).items()
    if re.fullmatch(r"(table|figure|example|section)_\d_\d", name)
}
EXPERIMENTS = dict(
    sorted(_FOUND.items(), key=lambda item: (item[0][-3], item[0][0] == "f", item[0]))
)


def reproduce(arguments: Namespace) -> None:
    asked = [re.sub(r"(?<=[a-z])[-_]", "", name.lower()) for name in arguments.names]
    names = asked or list(EXPERIMENTS)
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise ValueError(
            f"there is no experiment {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}"
        )
    drawn = [name for name in names if name.startswith(("figure", "example"))] or names
    with picture(arguments.plot, len(drawn), across=3) as axes:
        print("Ours: the mean ± the standard deviation of a single run.")
        for name in names:
            findings = EXPERIMENTS[name](*[arguments.runs] * bool(arguments.runs))
            print(f"\n{name}: {findings.title}\n{findings.text()}", flush=True)
            if axes and name in drawn:
                findings.plot(ax := axes[drawn.index(name)])
                ax.set_title(f"{name}: {findings.title}", fontsize="medium")
