"""The progress of a study, in a JSON file. docs/files.md gives the format."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all
from jaxtyping import PyTree

from .._io.files import atomic, check_version
from .._runtime.packing import as_words
from .moments import Moments, Tally

FORMAT, VERSION = "trimarkov-jax study", 1


@dataclasses.dataclass
class Ledger:
    """`done` counts the runs of each case. `probe` holds the scores of the study's first runs.

    `dtype` is JAX's default floating type, on which the random numbers depend.
    """

    identity: str
    done: list[int]
    tallies: list[Tally]
    probe: dict[str, np.ndarray]
    dtype: str

    def add(self, case: int, runs: int, tally: Tally) -> None:
        """A metric that the first runs lack is left out, since it would cover only the rest."""
        old, known = self.tallies[case], self.tallies[0] or tally
        merged = {
            name: old[name].merge(x) if old else x for name, x in tally.items() if name in known
        }
        self.tallies[case], self.done[case] = merged, self.done[case] + runs

    def agrees(self, probe: dict[str, np.ndarray]) -> bool:
        """Whether the first runs score as before. This tells functions apart, which no hash can."""

        def near(old: np.ndarray, new: np.ndarray) -> bool:
            count, slack = min(len(old), len(new)), np.finfo(new.dtype).eps ** 0.4
            scale = slack * abs(np.nan_to_num(new, posinf=0, neginf=0)).max()
            return np.allclose(old[:count], new[:count], slack, scale, equal_nan=True)

        return self.probe.keys() <= probe.keys() and all(
            near(x, probe[name]) for name, x in self.probe.items()
        )


def identity(*parts: object) -> str:
    """A hash of the types, options and numbers that define a study."""
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        digest.update(piece + b"\0")
    return digest.hexdigest()


def _pieces(node: PyTree) -> Iterator[bytes]:
    if eqx.is_array(node):
        array = np.asarray(as_words(node))
        yield from (f"{array.dtype.name}{array.shape}".encode(), array.tobytes())
    elif isinstance(node, eqx.Module):
        fields = ((f.name, getattr(node, f.name)) for f in dataclasses.fields(node))
        public = {name: x for name, x in fields if name[0] != "_" or name == "__self__"}
        yield from _pieces({name: x for name, x in public.items() if x is not None})
    elif isinstance(node, Mapping | list | tuple):
        for item in node.items() if isinstance(node, Mapping) else node:
            yield from _pieces(item)
        yield b"end"
    elif isinstance(node, bool | int | float | str | None):
        yield repr(node).encode()


def write(path: str | os.PathLike[str], ledger: Ledger) -> None:
    document = {"format": FORMAT, "version": VERSION} | vars(ledger)
    with atomic(path) as file:
        file.write(json.dumps(document, default=lambda array: array.tolist()).encode())


def read(path: str | os.PathLike[str], fresh: Ledger, runs: int, shared: bool) -> Ledger:
    """The stored progress, or `fresh` if there is no file. If `shared`, the first process reads for all."""
    data = b""
    if (not shared or jax.process_index() == 0) and Path(path).exists():
        data = Path(path).read_bytes() or b" "
    if shared and (size := int(broadcast_one_to_all(np.int32(len(data))))):
        sent = broadcast_one_to_all(np.frombuffer(data.ljust(size), np.uint8))
        data = np.asarray(sent, np.uint8).tobytes()
    if not data:
        return fresh
    try:
        document = json.loads(data)
        if document.get("format") != FORMAT:
            raise ValueError("it is another kind of file")
        check_version(document.get("version"), VERSION)
        tallies = [
            {name: Moments(*x).on_host() for name, x in t.items()} for t in document["tallies"]
        ]
        probe = {name: np.asarray(x, float) for name, x in document["probe"].items()}
        done = [int(n) for n in document["done"]]
        dtype = document.get("dtype") or _type_of(probe) or fresh.dtype
        stored = Ledger(document["identity"], done, tallies, probe, dtype)
        if stored.identity == fresh.identity and not (
            len(stored.done) == len(fresh.done)
            and all(
                n == (t["0/failed"].count if t else 0) <= runs
                for n, t in zip(stored.done, tallies, strict=True)
            )
        ):
            raise ValueError("its counts of runs do not add up")
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise ValueError(
            f"checkpoint {path} is damaged or not a study's, and is left as it is: {error}"
        ) from None
    if stored.dtype != fresh.dtype:
        raise ValueError(
            f"checkpoint {path} was written in {stored.dtype}, but this study runs in {fresh.dtype}, "
            "so it is left as it is. Set jax_enable_x64 as it was, or give another path"
        )
    if stored.identity != fresh.identity:
        raise mismatch(path)
    return stored


def _type_of(probe: dict[str, np.ndarray]) -> str | None:
    """For a file that does not say. Scores such as one half fit either type, and tell nothing."""
    scores = np.concatenate([np.zeros(0), *probe.values()])
    scores = scores[np.isfinite(scores)]
    with np.errstate(over="ignore"):
        if (scores.astype(np.float32) != scores).any():
            return "float64"
    return "float32" if (np.frexp(scores)[0] * 2**16 % 1).any() else None


def mismatch(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(
        f"checkpoint {path} belongs to a different study, and is left as it is: the models, estimators, "
        "metrics, key, runs and steps must be the same. Give another path, or delete the file"
    )
