"""What stored files share: they are replaced whole, never in part, and carry a version."""

import contextlib
import glob
import os
import secrets
import shutil
import sys
import time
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
    check_folder(path)
    stem = f".{target.name[:100]}"
    remove_abandoned_drafts(target.parent, glob.escape(stem))
    draft = target.with_name(f"{stem}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            _try_lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            if sys.platform == "win32":  # it cannot rename an open file
                file.close()
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_folder(path: str | os.PathLike[str]) -> None:
    if not Path(os.path.realpath(path)).parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")


def remove_abandoned_drafts(folder: Path, stem: str = ".*") -> None:
    """Those of writers that were killed. A writer that lives holds a lock on its draft."""
    for draft in folder.glob(f"{stem}.{'[0-9a-f]' * 8}.part"):
        with contextlib.suppress(OSError), draft.open("r+b") as file:
            status = os.fstat(file.fileno())
            # A draft that is empty and new may be about to be locked.
            is_new = not status.st_size and time.time() - status.st_mtime < 0.1
            if not is_new and _try_lock(file):
                file.close()
                draft.unlink()


def _try_lock(file: BinaryIO) -> bool:
    """The lock ends with the file or its process. Windows needs none: it deletes no open file."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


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
