"""A folder of compiled programs.

An entry is a line with the format's name, a line with a SHA-256 checksum, a line of JSON that describes
the result, and XLA's executable. It appears in one step, so several processes need no lock.
"""

import contextlib
import functools
import hashlib
import json
import os
import platform
import stat
import sys
from pathlib import Path

import equinox as eqx
import jax
import jaxlib
import numpy as np
import optax

from .._engine import has_gpu_kernels
from .._io.files import atomic, remove_abandoned_drafts
from .blueprint import Json

MAX_BYTES = 2**28
_MAGIC, _SUFFIX = b"trimarkov-jax program 1\n", ".program"
_CPU_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


class Store:
    """Entries are written whole and carry a checksum, so processes need no lock."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def read(self, key: str) -> tuple[Json, bytes] | None:
        """None for an entry that is missing or damaged, or that another user could have written."""
        path = self.folder / (key + _SUFFIX)
        try:
            with path.open("rb") as file:
                if not _is_ours(os.fstat(file.fileno())):
                    return None
                data = file.read(MAX_BYTES)
        except OSError:
            return None
        checksum, _, body = data.removeprefix(_MAGIC).partition(b"\n")
        if checksum != _checksum(key, body):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # the least recently used go first
        header, _, code = body.partition(b"\n")
        return json.loads(header), code

    def write(self, key: str, header: Json, code: bytes) -> None:
        """A folder that is full or read-only just keeps nothing."""
        body, path = json.dumps(header).encode() + b"\n" + code, self.folder / (key + _SUFFIX)
        with contextlib.suppress(OSError):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            with atomic(path) as file:
                file.write(_MAGIC + _checksum(key, body) + b"\n" + body)
            path.chmod(0o600)  # it may hold constants of the user's functions
            trim(self.folder, _SUFFIX)


def trim(folder: Path, suffix: str) -> None:
    """Keep the newest entries that fit in the limit."""
    remove_abandoned_drafts(folder)
    entries = []
    for path in folder.glob("*" + suffix):
        with contextlib.suppress(OSError):  # another process may be trimming too
            entries.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


_current: list[Store] = []
"""The one that `cache_compiled` chose, if any."""


def cache_compiled(path: str | os.PathLike[str] | None = None) -> None:
    """Choose the folder that keeps compiled programs, so that later processes need not compile them.

    By default it is the environment's `TRIMARKOV_CACHE`, or else `trimarkov-jax` under `XDG_CACHE_HOME`
    or `~/.cache`. `TRIMARKOV_CACHE=0` keeps none. The folder holds at most 256 MiB, and is safe to share
    between your processes and to delete. If it cannot be written, calls compile as usual.
    """
    if path is None:
        _current.clear()
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a folder, not {type(path).__name__}")
    if os.path.isfile(path):
        raise ValueError(f"path must be a folder, but {path} is a file")
    _current[:] = [Store(Path(os.path.abspath(os.path.expanduser(path))))]


def current_store() -> Store | None:
    if not jax.config.jax_enable_compilation_cache:  # pyright: ignore[reportAttributeAccessIssue]
        return None
    if _current:
        return _current[0]
    return _default_store(os.environ.get("TRIMARKOV_CACHE"), os.environ.get("XDG_CACHE_HOME"))


@functools.cache
def _default_store(chosen: str | None, caches: str | None) -> Store | None:
    if chosen:
        is_off = chosen.lower() in ("0", "false", "off", "no")
        return None if is_off else Store(Path(os.path.abspath(os.path.expanduser(chosen))))
    folder = Path(caches or os.path.expanduser("~/.cache"))
    return Store(folder / "trimarkov-jax") if folder.is_absolute() else None  # with no home


def settings() -> str:
    """JAX's, as this thread sees them."""
    values, last = jax.config.values, _last_settings[0]
    if values != last[0]:
        last = _last_settings[0] = (values, repr(sorted(values.items())))
    return last[1]


_last_settings: list[tuple[dict[str, object], str]] = [({}, "")]


def key_of(*parts: Json) -> str:
    """With all that the program depends on beside its own parts."""
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "TRIMARKOV_KERNELS")]
    flags.append(str(has_gpu_kernels()))
    text = json.dumps([_machine(), settings(), flags, parts], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


@functools.cache
def _machine() -> list[object]:
    """The processor and the versions. The package's source counts too, since a checkout may be edited."""
    processor = {platform.machine()}
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor |= {line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS}
    except OSError:  # with no list of its instructions, only this very machine will do
        processor |= {platform.processor(), platform.node()}
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    device = jax.local_devices()[0]
    versions = [x.__version__ for x in (jax, jaxlib, eqx, optax, np)]
    release = device.client.platform_version
    backend = [device.device_kind, release, jax.device_count(), os.cpu_count()]
    return [sorted(processor), sys.platform, versions, backend, source.hexdigest()]


def _checksum(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).hexdigest().encode()


def _is_ours(status: os.stat_result) -> bool:
    """An entry is machine code, so nobody else may have had a hand in it."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid in (0, os.getuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
