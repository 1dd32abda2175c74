"""Models and arrays as JSON values. Decoding one runs no code but the package's constructors."""

import json
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._components.arima import ARIMA
from .._components.component import Sum
from .._components.regression import Regression
from .._components.structural import Cycle, Level, Noise, Seasonal, Trend
from .._continuous.nonlinear import NonlinearSDE
from .._continuous.processes import IntegratedWiener, Matern, OrnsteinUhlenbeck
from .._continuous.sde import LinearSDE
from .._contracts.model import Parameterised
from .._discrete.autoregressive import AutoregressiveEmission, HamiltonEmission
from .._discrete.chain import MarkovChain
from .._discrete.combined import MixtureEmission, ProductEmission, RegressionEmission
from .._discrete.copula import CopulaEmission
from .._discrete.emissions import CategoricalEmission, GaussianEmission, PoissonEmission
from .._discrete.families import (
    BinomialEmission,
    DiagonalGaussianEmission,
    GammaEmission,
    NegativeBinomialEmission,
    StudentEmission,
    VonMisesEmission,
    ZeroGammaEmission,
)
from .._discrete.hidden import HiddenMarkov
from .._discrete.long_memory import LongMemoryEmission
from .._discrete.pairwise import DiscretePairwise, DiscreteTriplet, PairwiseChain
from .._discrete.semi_markov import SemiMarkovChain, Stays
from .._discrete.triplet_chains import HigherOrderChain, LogisticChain, ModulatedChain
from .._field.autoregressive import AutoregressiveField
from .._field.model import MarkovField
from .._forecasting.arima import SeasonalARIMA
from .._forecasting.combination import Combination
from .._forecasting.ets import ETS
from .._forecasting.theta import Theta
from .._generalized.model import Generalized
from .._linear.classical import LinearGaussian
from .._linear.described import Described
from .._linear.pairwise import Pairwise, Triplet
from .._nonlinear.diagonal import Diagonal
from .._nonlinear.manifold import ManifoldGaussian
from .._nonlinear.models import NonlinearGaussian, NonlinearPairwise
from .._particle.state_space import PairwiseStateSpace, StateSpace
from .._pytrees.parameters import SiteVarying, TimeVarying, Varying
from .._pytrees.precision import as_stored
from .._pytrees.transfer import on_device
from .._runtime.user_code import Function
from .._switching.model import Switching
from .._switching.surrogate import Surrogate

Json: TypeAlias = Any
"""Whatever a file holds; `read` turns any error that it causes into one that names the file."""

_CLASSES: dict[str, type[Parameterised]] = {
    cls.__name__: cls
    for cls in (
        *(LinearGaussian, Pairwise, Triplet, Switching, Surrogate),
        *(NonlinearGaussian, NonlinearPairwise, StateSpace, PairwiseStateSpace),
        *(ManifoldGaussian, NonlinearSDE),
        *(MarkovField, AutoregressiveField, Generalized, Diagonal),
        *(SemiMarkovChain, Stays, ModulatedChain, HigherOrderChain, LogisticChain),
        *(DiagonalGaussianEmission, StudentEmission, GammaEmission, VonMisesEmission),
        *(NegativeBinomialEmission, BinomialEmission, HamiltonEmission, ZeroGammaEmission),
        *(MixtureEmission, ProductEmission, RegressionEmission, CopulaEmission),
        *(Sum, Level, Trend, Seasonal, Cycle, ARIMA, Regression, Noise),
        *(ETS, Theta, SeasonalARIMA, Combination),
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


def encode(node: PyTree) -> Json:
    if _CLASSES.get(type(node).__name__) is type(node):
        return {"type": type(node).__name__} | {
            k: encode(v) for k, v in node._arguments().items() if v is not None
        }
    if isinstance(node, Varying):
        return {"type": type(node).__name__, "values": encode(node.values)}
    if eqx.is_array(node):
        array = np.asarray(node)
        return {
            "type": "array",
            "dtype": array.dtype.name,
            "shape": list(array.shape),
            "values": array.tolist(),
        }
    if type(node) is dict and all(isinstance(key, str) for key in node):
        return {"type": "dict", "items": {key: encode(x) for key, x in node.items()}}
    if isinstance(node, tuple | list):
        return [encode(item) for item in node]
    if isinstance(node, bool | int | float | str | None):
        return node
    name = (
        getattr(node.fn, "__name__", "function")
        if isinstance(node, Function)
        else type(node).__name__
    )
    arrays = encode(jax.tree.leaves(eqx.filter(node, eqx.is_array)))
    return {"type": "code", "name": name, "arrays": arrays}


def decode(item: Json, like: PyTree, where: str) -> PyTree:
    if isinstance(item, list):
        is_alike = isinstance(like, tuple | list) and len(like) == len(item)
        others = like if is_alike else [None] * len(item)
        return tuple(
            decode(x, other, f"{where}[{i}]")
            for i, (x, other) in enumerate(zip(item, others, strict=True))
        )
    if not isinstance(item, dict):
        return item
    kind = item["type"]
    if kind == "array":
        return array_from(item, where)
    if kind in ("TimeVarying", "SiteVarying"):
        varying = TimeVarying if kind == "TimeVarying" else SiteVarying
        return varying(decode(item["values"], None, where))
    if kind == "dict":
        others = like if isinstance(like, dict) else {}
        return {k: decode(x, others.get(k), f"{where}[{k!r}]") for k, x in item["items"].items()}
    if kind == "code":
        return into(like, decode(item["arrays"], None, where), f"{where} ({item['name']})")
    if kind not in _CLASSES:
        raise ValueError(f"{where} has the unknown type {kind!r}")
    if like is not None and type(like) is not _CLASSES[kind]:
        raise ValueError(f"{where} is a {kind}, but like has a {type(like).__name__} there")
    given = {
        k: decode(v, getattr(like, k, None), f"{where}.{k}") for k, v in item.items() if k != "type"
    }
    return _CLASSES[kind](**given)


def array_from(item: dict[str, Json], where: str) -> np.ndarray:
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


def into(like: PyTree, arrays: tuple[np.ndarray, ...], where: str) -> PyTree:
    if like is None:
        raise ValueError(
            f"{where} is code, which files do not hold: pass like=, one of the same structure"
        )
    if isinstance(like, Described) and len(jax.tree.leaves(like)) != len(arrays):
        like = like._with_stand_ins()
    dynamic, static = eqx.partition(like, eqx.is_array)
    old, structure = jax.tree.flatten(dynamic)
    if (shapes := [x.shape for x in arrays]) != [x.shape for x in old]:
        raise ValueError(
            f"{where} has arrays of shapes {shapes}, but like has {[x.shape for x in old]}"
        )
    return eqx.combine(structure.unflatten(map(kept, arrays)), static)


def kept(array: np.ndarray) -> Array:
    return as_stored(array) if array.dtype == np.float64 else on_device(array)


def pretty(item: Json, depth: int) -> str:
    """JSON with one entry a line, and each array on one line."""
    nested = isinstance(item, list) and any(isinstance(x, dict | list) for x in item)
    if not nested and (not isinstance(item, dict) or item.get("type") == "array"):
        return json.dumps(item)
    keys = [f"{json.dumps(key)}: " for key in item] if isinstance(item, dict) else [""] * len(item)
    values = item.values() if isinstance(item, dict) else item
    lines = (
        "  " * (depth + 1) + key + pretty(x, depth + 1) for key, x in zip(keys, values, strict=True)
    )
    start, end = "{}" if isinstance(item, dict) else "[]"
    return start + "\n" + ",\n".join(lines) + "\n" + "  " * depth + end
