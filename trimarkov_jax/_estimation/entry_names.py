"""A name in words for each entry of a parameter, from its axes and the columns of the table."""

import math
import re

from .._contracts.model import Model
from .._discrete.combined import ProductEmission
from .._linear.pairwise import JointModel
from .._pytrees.parameters import leaves, parts
from .._tables.names import TableNames

_NOUNS = {"M": "class", "D": "stay", "L": "label", "H": "history", "T": "step"}


def label_of(name: str) -> str:
    return name.replace("['", ".").replace("']", "").lstrip(".") or "value"


def entry_name(
    model: Model | None,
    names: TableNames | None,
    name: str,
    index: tuple[int, ...],
    shape: tuple[int, ...],
) -> str:
    """An array of a builder has no axes that are known, and so its entries keep their numbers."""
    name = label_of(name)
    leaf = next((x for x in leaves(model) if x.name == name), None)
    if model is None or leaf is None or leaf.axes is None:
        return name + (str(list(index)) if math.prod(shape) > 1 else "")
    outer = ["series"] * (len(shape) - len(leaf.axes) - leaf.varying) + ["T"] * leaf.varying
    axes, prefix = (*outer, *leaf.axes), name[: name.rfind(".") + 1]
    words = [
        _word(model, names or TableNames(), prefix, axis, i)
        for axis, i, size in zip(axes, index, shape, strict=True)
        if size > 1 or axis in ("p", "q", "P", "Q") or (axis == "nu" and names and names.inputs)
    ]
    name = re.sub(
        r"regimes\[(\d+)\]\.", r"regime \1: ", re.sub(r"parts\[(\d+)\]", r"part_\1", name)
    )
    between = " to " if leaf.kind == "stochastic" and axes[-2:] == ("K", "K") else ", "
    return f"{name} ({between.join(words)})" if words else name


def _word(model: Model, names: TableNames, prefix: str, axis: str, i: int) -> str:
    owner = dict(parts(model)).get(prefix)
    if axis in ("K", "K1", "J"):
        return f"regime {i}"
    if axis in ("p", "q", "P", "Q"):
        return f"lag {(i + 1) * (getattr(owner, '_season_period', 1) if axis.isupper() else 1):g}"
    if axis == "nu":
        i = (getattr(owner, "columns", None) or range(i + 1))[i]
        return names.inputs[i] if names.inputs and i < len(names.inputs) else f"input {i}"
    if axis in _NOUNS or axis == "series":
        return f"{_NOUNS.get(axis, axis)} {i + (axis == 'D')}"
    if isinstance(owner, JointModel) and axis not in ("nx", "ny"):
        states, hidden = owner._state.stop, (owner._aux or owner._state).stop
        if i < hidden:
            return f"state {i}" if i < states else f"auxiliary {i - states}"
        axis, i = "ny", i - hidden
    if axis != "ny" and not (axis in ("n", "m") and hasattr(owner, "dimensions")):
        return f"state {i}"
    for outer, part in parts(model):
        if isinstance(part, ProductEmission) and (
            found := re.match(rf"{re.escape(outer)}parts\[(\d+)", prefix)
        ):
            i += part._entries()[int(found[1])].start
    is_named = names.columns and len(names.columns) == model.observation_dim
    return names.columns[i] if names.columns and is_named else f"observation {i}"
