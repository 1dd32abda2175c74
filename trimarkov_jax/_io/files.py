"""What stored files share: they are replaced whole, never in part, and carry a version."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Generator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Generator[BinaryIO]:
    """A binary file that takes the place of `path` once the block ends without an error."""
    target = Path(os.path.realpath(path))
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device cannot be replaced
        with open(path, "wb") as file:
            yield file
        return
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_version(found: object, current: int) -> None:
    """Refuse a stored file that this release cannot read."""
    if isinstance(found, int) and found > current:
        raise ValueError(
            f"it has format version {found}, and this release reads {current}; upgrade trimarkov-jax"
        )
    if found != current:
        raise ValueError(f"its format version must be the number {current}, not {found!r}")


FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(cell: str) -> str:
    """A CSV cell that no spreadsheet takes for a formula."""
    return f"'{cell}" if cell.startswith(FORMULA_STARTS) else cell
