"""A picture file with several panels."""

import contextlib
from collections.abc import Generator
from pathlib import Path
from typing import TYPE_CHECKING

from .extras import require
from .files import atomic, check_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@contextlib.contextmanager
def picture(
    path: str | None, panels: int, across: int = 1, tall: bool = False
) -> Generator[list["Axes"]]:
    """Axes that are saved when the block ends; none without a path."""
    if path is None:
        yield []
        return
    columns = min(across, panels)
    rows = -(-panels // columns)
    size = (9 if columns == 1 else 4.2 * columns, 0.3 + 2.7 * (1 + tall) * rows)
    figure = require("matplotlib.figure", "plot", "a picture").Figure(size, layout="constrained")
    check_folder(path)
    yield [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]
    with atomic(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower() or "png", dpi=100)
