"""A result as columns of a table: means, deviations, intervals and probabilities, on the host."""

import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from .._numerics.quantiles import GRID
from .._pytrees.checks import AnyArray
from .._tables.stack import unused
from .._tables.transforms import PLAIN, Transform
from .predictive import Predictive

_MOMENTS = ("observation_", "", "aux_", "predicted_", "path_", "signal_", "imputed_", "delayed_")
_OF_Y = ("observation_", "signal_", "imputed_")
_VECTORS = (
    *("regime_probs", "aux_probs", "predicted_probs", "observation_probs", "innovation"),
    *(
        "transition_disturbance",
        "transition_residual",
        "observation_disturbance",
        "observation_residual",
    ),
)


def as_level(level: object, name: str = "level") -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


def reach(level: float) -> float:
    """How many standard deviations a central interval of a Gaussian goes to each side."""
    return statistics.NormalDist().inv_cdf(0.5 + as_level(level) / 2)


def _is_on_manifold(mean: AnyArray, cov: AnyArray) -> bool:
    return eqx.is_array(mean) and mean.ndim == cov.ndim - 1 and mean.shape[-1] != cov.shape[-1]


class Marginals(NamedTuple):
    """The law of each entry: a Gaussian before the `transform` is undone, unless it has a `law`."""

    mean: np.ndarray
    sd: np.ndarray
    transform: Transform = PLAIN
    law: Predictive | None = None

    @staticmethod
    def of(
        mean: AnyArray, cov: AnyArray, transform: Transform = PLAIN, law: Predictive | None = None
    ) -> "Marginals":
        if _is_on_manifold(mean, cov):
            raise ValueError("a point of a manifold has no intervals: its cov is that of a tangent")
        variance = np.diagonal(np.asarray(cov), 0, -2, -1)
        return Marginals(np.asarray(mean), np.sqrt(np.maximum(variance, 0)), transform, law)

    def quantile(self, p: float) -> np.ndarray:
        score = statistics.NormalDist().inv_cdf(p)
        found = self.mean + (score * self.sd if score else 0)
        if self.law is not None:
            found = self.law.quantile(p, self.mean, self.sd, found)
        return self.transform.back(found)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self.quantile(0.5 - as_level(level) / 2), self.quantile(0.5 + as_level(level) / 2)

    def columns(self, level: float | Sequence[float] | None) -> dict[str, np.ndarray]:
        found = {"mean": self.mean, "sd": self.sd}
        if self.transform:
            with np.errstate(all="ignore"):
                found = {"median": self.transform.back(self.mean)} | self._moments_of_data()
        several = isinstance(level, Sequence | np.ndarray)
        for one in cast(Sequence[float], level if several else [] if level is None else [level]):
            lower, upper = self.interval(one)
            suffix = f"_{100 * one:g}" * several
            found |= {f"lower{suffix}": lower, f"upper{suffix}": upper}
        return found

    def _moments_of_data(self) -> dict[str, np.ndarray]:
        if self.transform.is_log:
            mean = np.exp(self.mean + self.sd**2 / 2)
            return {"mean": mean, "sd": mean * np.sqrt(np.expm1(self.sd**2))}
        median, weights = self.transform.back(self.mean), np.exp(-(GRID**2) / 2)
        shift, square = np.zeros((2, *median.shape), median.dtype)
        for point, weight in zip(GRID.tolist(), (weights / weights.sum()).tolist(), strict=True):
            gap = self.transform.back(self.mean + (point * self.sd if point else 0)) - median
            shift, square = shift + weight * gap, square + weight * gap**2
        sd = np.where(np.isinf(square), np.inf, np.sqrt(np.maximum(square - shift**2, 0)))
        return {"mean": median + shift, "sd": sd}


def columns_by_step(
    fields: Mapping[str, PyTree],
    rank: int,
    observed: list[str] | None,
    level: float | Sequence[float] | None,
    transform: Transform,
) -> dict[str, np.ndarray]:
    """An array of shape (*batch, T), which has this `rank`, for each entry of the fields that go by step.

    `observed` names the entries of y. Each of the "components" is a mean and a covariance.
    """
    columns = {}

    def add(name: str, values: AnyArray, own: int = 1) -> None:
        if not eqx.is_array(values) or values.ndim != rank + own:
            raise ValueError(
                f"to_frame needs series of vectors, but {name} is {eqx.tree_pformat(values, width=10_000)}"
            )
        values = np.asarray(values).reshape(*values.shape[:rank], -1)
        of_y = name.startswith((*_OF_Y, "innovation")) and "prob" not in name
        for i in range(count := values.shape[-1]):
            suffix = observed[i] if observed and of_y else i
            columns[unused(name if count == 1 else f"{name}_{suffix}", columns)] = values[..., i]

    def add_law(prefix: str, mean: AnyArray | None, cov: AnyArray | None, own: Transform) -> None:
        if mean is not None and cov is not None and _is_on_manifold(mean, cov):
            add(f"{prefix}mean", mean)
            add(f"{prefix}tangent_sd", Marginals.of(cov, cov).sd)
        elif mean is not None and cov is not None and eqx.is_array(mean):
            law = fields.get("_laws", {}).get(prefix)
            for name, values in Marginals.of(mean, cov, own, law).columns(level).items():
                add(prefix + name, values)
        elif mean is not None:
            add(prefix + ("median" if own else "mean"), own.back(np.asarray(mean)) if own else mean)
        elif cov is not None and not own:
            add(f"{prefix}sd", Marginals.of(cov, cov).sd)

    for prefix in _MOMENTS:
        if not prefix and fields["components"]:
            for name, (mean, cov) in fields["components"].items():
                add_law(f"{name}_", mean, cov, PLAIN)
            continue
        own = transform if prefix in _OF_Y else PLAIN
        add_law(prefix, fields.get(f"{prefix}mean"), fields.get(f"{prefix}cov"), own)
    if "regime_probs" in fields:
        add("regime", np.argmax(np.asarray(fields["regime_probs"]), axis=-1), 0)
    for name in (*_VECTORS, "ess", "dropped", "step_loglik"):
        if name in fields:
            add(name.replace("probs", "prob"), fields[name], name in _VECTORS)
    if not columns:
        raise ValueError("to_frame needs a field that goes by step, but `keep` left none")
    return columns
