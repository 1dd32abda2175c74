"""`save` and `load`."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .._contracts.model import Model
from .._estimation.result import Fit
from .._io.files import atomic, check_version
from .._pytrees import checks
from .._verbs.streams import StreamState
from . import documents
from .values import Json, pretty

MAX_BYTES = 2**30


class Format(NamedTuple):
    """`decode` takes a document and the argument `like`."""

    holds: type
    version: int
    encode: Callable[[Any], Json]
    decode: Callable[[Json, Any], Any]


_FORMATS = {
    "trimarkov-jax model": Format(Model, 1, documents.of_model, documents.to_model),
    "trimarkov-jax fit": Format(Fit, 1, documents.of_fit, documents.to_fit),
    "trimarkov-jax stream": Format(StreamState, 1, documents.of_stream, documents.to_stream),
}
_OF_A_DAMAGED_FILE = (
    *(ValueError, TypeError, LookupError),
    *(OverflowError, RecursionError, AttributeError),
)


def save(path: str | os.PathLike[str], model: Model | Fit | StreamState) -> None:
    """Write a model, a whole `Fit` or the state of a stream as JSON that `load` restores exactly.

    The file is replaced in one step, so an interrupted save leaves the old one whole. Functions are
    not stored, but the arrays of Equinox modules are. A fit is stored without its data.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a file name, not {type(path).__name__}; call tm.save(path, model)"
        )
    name = next((name for name, x in _FORMATS.items() if isinstance(model, x.holds)), None)
    if name is None:
        raise TypeError(
            f"model must be a model, a Fit or the state of a stream, not {type(model).__name__}"
        )
    if not checks.is_concrete(model):
        raise ValueError("model must have concrete values: call save outside jit")
    own = _FORMATS[name]
    document = {"format": name, "version": own.version} | own.encode(model)
    own.decode(document, model)  # never write what cannot be read back
    text = (pretty(document, 0) + "\n").encode()
    if len(text) > MAX_BYTES:
        raise ValueError(f"model takes {len(text):,} bytes, over the limit of {MAX_BYTES:,}")
    with atomic(path) as file:
        file.write(text)


def load(path: str | os.PathLike[str], like: Model | Fit | StreamState | None = None) -> Any:
    """Read what `save` wrote. It runs no code from the file.

    What holds functions or modules of your own needs `like`, one of the same structure; for a fit, its
    model will do. That supplies the code, and the file the numbers.
    """
    if Path(path).stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES:,} bytes for a model file")
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a model file: {error}") from None
    if not isinstance(document, dict) or str(document.get("format")) not in _FORMATS:
        raise ValueError(f"{path} is not a model file of trimarkov-jax")
    own = _FORMATS[document["format"]]
    try:
        check_version(document.get("version"), own.version)
        return own.decode(document, like)
    except _OF_A_DAMAGED_FILE as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path}: {cause}") from None
