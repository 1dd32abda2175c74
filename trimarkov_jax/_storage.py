"""Models in JSON files. docs/files.md gives the format. Loading runs no code from the file."""

import json
import os
from pathlib import Path
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._components.arima import ARIMA
from ._components.component import Sum
from ._components.regression import Regression
from ._components.structural import Cycle, Level, Noise, Seasonal, Trend
from ._continuous.processes import IntegratedWiener, Matern, OrnsteinUhlenbeck
from ._continuous.sde import LinearSDE
from ._contracts.model import Model, Parameterised
from ._discrete.autoregressive import AutoregressiveEmission, HamiltonEmission
from ._discrete.chain import MarkovChain
from ._discrete.combined import MixtureEmission, ProductEmission, RegressionEmission
from ._discrete.emissions import CategoricalEmission, GaussianEmission, PoissonEmission
from ._discrete.families import (
    BinomialEmission,
    DiagonalGaussianEmission,
    GammaEmission,
    NegativeBinomialEmission,
    StudentEmission,
    VonMisesEmission,
)
from ._discrete.hidden import HiddenMarkov
from ._discrete.long_memory import LongMemoryEmission
from ._discrete.pairwise import DiscretePairwise, DiscreteTriplet, PairwiseChain
from ._discrete.semi_markov import SemiMarkovChain, Stays
from ._discrete.triplet_chains import HigherOrderChain, LogisticChain, ModulatedChain
from ._field.autoregressive import AutoregressiveField
from ._field.model import MarkovField
from ._generalized.model import Generalized
from ._io.files import atomic, check_version
from ._linear.classical import LinearGaussian
from ._linear.described import Described
from ._linear.pairwise import Pairwise, Triplet
from ._nonlinear.diagonal import Diagonal
from ._nonlinear.models import NonlinearGaussian, NonlinearPairwise
from ._particle.state_space import PairwiseStateSpace, StateSpace
from ._pytrees import checks
from ._pytrees.parameters import SiteVarying, TimeVarying, Varying
from ._runtime.user_code import Function
from ._switching.model import Switching
from ._verbs.dispatch import check_model

Json: TypeAlias = Any
"""Whatever a file holds; `read` turns any error that it causes into one that names the file."""

FORMAT, VERSION = "trimarkov-jax model", 1
MAX_BYTES = 2**30
_CLASSES: dict[str, type[Parameterised]] = {
    cls.__name__: cls
    for cls in (
        *(LinearGaussian, Pairwise, Triplet, Switching),
        *(NonlinearGaussian, NonlinearPairwise, StateSpace, PairwiseStateSpace),
        *(MarkovField, AutoregressiveField, Generalized, Diagonal),
        *(SemiMarkovChain, Stays, ModulatedChain, HigherOrderChain, LogisticChain),
        *(DiagonalGaussianEmission, StudentEmission, GammaEmission, VonMisesEmission),
        *(NegativeBinomialEmission, BinomialEmission, HamiltonEmission),
        *(MixtureEmission, ProductEmission, RegressionEmission),
        *(Sum, Level, Trend, Seasonal, Cycle, ARIMA, Regression, Noise),
        *(LinearSDE, IntegratedWiener, OrnsteinUhlenbeck, Matern),
        *(MarkovChain, HiddenMarkov, DiscretePairwise, DiscreteTriplet, PairwiseChain),
        *(
            GaussianEmission,
            CategoricalEmission,
            PoissonEmission,
            AutoregressiveEmission,
            LongMemoryEmission,
        ),
    )
}
_DTYPES = (
    "bool",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
    "int8",
    "int16",
    "int32",
    "int64",
    "float16",
    "float32",
    "float64",
)


def save(path: str | os.PathLike[str], model: Model) -> None:
    """Write a model as readable JSON that `load` restores exactly.

    The file is replaced in one step, so an interrupted save leaves the old one whole. Functions are
    not stored, but the arrays of Equinox modules are.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a file name, not {type(path).__name__}; call tm.save(path, model)"
        )
    if not checks.is_concrete(check_model(model)):
        raise ValueError("model must have concrete values: call save outside jit")
    write(path, model)


def write(path: str | os.PathLike[str], model: Model, **names: list[str] | bool | None) -> None:
    """`series` may name the entries of the batch axis, and `columns` and `inputs` those of y and u.

    `log` says that the model is one of logarithms.
    """
    document = {"format": FORMAT, "version": VERSION, "model": _encode(model)}
    document |= {kind: x for kind, x in names.items() if x is not None}
    _decode(document["model"], model, "model")  # never write what cannot be read back
    text = (_pretty(document, 0) + "\n").encode()
    if len(text) > MAX_BYTES:
        raise ValueError(f"model takes {len(text):,} bytes, over the limit of {MAX_BYTES:,}")
    with atomic(path) as file:
        file.write(text)


def load(path: str | os.PathLike[str], like: Model | None = None) -> Any:
    """Read a model that `save` wrote.

    A model that holds functions or modules of your own needs `like`, a model of the same structure.
    It supplies the code, and the file the numbers.
    """
    return read(path, like)[0]


def read(path: str | os.PathLike[str], like: Model | None = None) -> tuple[Model, dict[str, Json]]:
    """The model, and the names that `write` was given."""
    if Path(path).stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES:,} bytes for a model file")
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a model file: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a model file of trimarkov-jax")
    names = {
        kind: document[kind] for kind in ("series", "columns", "inputs", "log") if kind in document
    }
    try:
        check_version(document.get("version"), VERSION)
        return check_model(_decode(document["model"], like, "model")), names
    except (
        ValueError,
        TypeError,
        KeyError,
        OverflowError,
        RecursionError,
        AttributeError,
    ) as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path}: {cause}") from None


def _encode(node: PyTree) -> Json:
    if _CLASSES.get(type(node).__name__) is type(node):
        return {"type": type(node).__name__} | {
            k: _encode(v) for k, v in node._arguments().items() if v is not None
        }
    if isinstance(node, Varying):
        return {"type": type(node).__name__, "values": _encode(node.values)}
    if eqx.is_array(node):
        array = np.asarray(node)
        return {
            "type": "array",
            "dtype": array.dtype.name,
            "shape": list(array.shape),
            "values": array.tolist(),
        }
    if isinstance(node, tuple | list):
        return [_encode(item) for item in node]
    if isinstance(node, bool | int | float | str | None):
        return node
    name = (
        getattr(node.fn, "__name__", "function")
        if isinstance(node, Function)
        else type(node).__name__
    )
    return {
        "type": "code",
        "name": name,
        "arrays": _encode(jax.tree.leaves(eqx.filter(node, eqx.is_array))),
    }


def _decode(item: Json, like: PyTree, where: str) -> PyTree:
    if isinstance(item, list):
        others = (
            like
            if isinstance(like, tuple | list) and len(like) == len(item)
            else [None] * len(item)
        )
        return tuple(
            _decode(x, other, f"{where}[{i}]")
            for i, (x, other) in enumerate(zip(item, others, strict=True))
        )
    if not isinstance(item, dict):
        return item
    kind = item["type"]
    if kind == "array":
        return _array(item, where)
    if kind in ("TimeVarying", "SiteVarying"):
        return (TimeVarying if kind == "TimeVarying" else SiteVarying)(
            _decode(item["values"], None, where)
        )
    if kind == "code":
        return _into(like, _decode(item["arrays"], None, where), f"{where} ({item['name']})")
    if kind not in _CLASSES:
        raise ValueError(f"{where} has the unknown type {kind!r}")
    if like is not None and type(like) is not _CLASSES[kind]:
        raise ValueError(f"{where} is a {kind}, but like has a {type(like).__name__} there")
    given = {
        k: _decode(v, getattr(like, k, None), f"{where}.{k}")
        for k, v in item.items()
        if k != "type"
    }
    return _CLASSES[kind](**given)


def _array(item: dict[str, Json], where: str) -> np.ndarray:
    if item["dtype"] not in _DTYPES:
        raise ValueError(f"{where} has the unknown dtype {item['dtype']!r}")
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            array = np.array(item["values"], item["dtype"])
        written = np.array(item["values"])
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{where} must hold numbers of type {item['dtype']}: {error}") from None
    if written.dtype.kind not in "biuf" or not _holds(array, written):
        raise ValueError(f"{where} has values that its dtype {item['dtype']} cannot hold")
    if array.size and list(array.shape) != item["shape"]:
        raise ValueError(
            f"{where} should have shape {item['shape']}, but holds {list(array.shape)}"
        )
    return array if array.size else array.reshape(item["shape"])


def _holds(array: np.ndarray, written: np.ndarray) -> bool:
    """A float may be the nearest to a decimal that was typed, if that has no more digits than it."""
    if array.dtype.kind != "f":
        return np.array_equal(array, written)
    rounded = written[(array != written) & ~np.isnan(written)]
    with np.errstate(over="ignore"):
        return all(float(str(array.dtype.type(x))) == x for x in rounded)


def _into(like: PyTree, arrays: tuple[np.ndarray, ...], where: str) -> PyTree:
    if like is None:
        raise ValueError(
            f"{where} is code, which files do not hold: pass like=, a model of the same structure"
        )
    if isinstance(like, Described) and len(jax.tree.leaves(like)) != len(arrays):
        like = like._with_stand_ins()
    dynamic, static = eqx.partition(like, eqx.is_array)
    old, structure = jax.tree.flatten(dynamic)
    if (shapes := [x.shape for x in arrays]) != [x.shape for x in old]:
        raise ValueError(
            f"{where} has arrays of shapes {shapes}, but like has {[x.shape for x in old]}"
        )
    return eqx.combine(structure.unflatten(map(jnp.asarray, arrays)), static)


def _pretty(item: Json, depth: int) -> str:
    """JSON with one entry a line, and each array on one line."""
    nested = isinstance(item, list) and any(isinstance(x, dict | list) for x in item)
    if not nested and (not isinstance(item, dict) or item.get("type") == "array"):
        return json.dumps(item)
    keys = [f"{json.dumps(key)}: " for key in item] if isinstance(item, dict) else [""] * len(item)
    values = item.values() if isinstance(item, dict) else item
    lines = (
        "  " * (depth + 1) + key + _pretty(x, depth + 1)
        for key, x in zip(keys, values, strict=True)
    )
    start, end = "{}" if isinstance(item, dict) else "[]"
    return start + "\n" + ",\n".join(lines) + "\n" + "  " * depth + end
