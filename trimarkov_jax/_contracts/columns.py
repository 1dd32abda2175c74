"""A result as columns of a table: means, deviations, intervals and probabilities, on the host."""

import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from .._pytrees.checks import AnyArray
from .._tables.stack import unused

_MOMENTS = ("observation_", "", "aux_", "predicted_", "path_", "signal_", "delayed_")
_VECTORS = (
    *("regime_probs", "aux_probs", "predicted_probs", "observation_probs", "innovation"),
    *(
        "transition_disturbance",
        "transition_residual",
        "observation_disturbance",
        "observation_residual",
    ),
)


def as_level(level: object) -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


def reach(level: float) -> float:
    """How many standard deviations a central interval of a Gaussian goes to each side."""
    return statistics.NormalDist().inv_cdf(0.5 + as_level(level) / 2)


class Marginals(NamedTuple):
    """A Gaussian for each entry, or if `in_logs`, for its logarithm."""

    mean: np.ndarray
    sd: np.ndarray
    in_logs: bool = False

    @staticmethod
    def of(mean: AnyArray, cov: AnyArray, in_logs: bool = False) -> "Marginals":
        variance = np.diagonal(np.asarray(cov), 0, -2, -1)
        return Marginals(np.asarray(mean), np.sqrt(np.maximum(variance, 0)), in_logs)

    def mapped(self, x: np.ndarray) -> np.ndarray:
        """In the units of the data."""
        with np.errstate(over="ignore"):
            return np.exp(x) if self.in_logs else x

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self.mapped(self.mean - reach(level) * self.sd), self.mapped(
            self.mean + reach(level) * self.sd
        )

    def columns(self, level: float | Sequence[float] | None) -> dict[str, np.ndarray]:
        found = {"mean": self.mean, "sd": self.sd}
        if self.in_logs:
            with np.errstate(over="ignore"):
                mean = np.exp(self.mean + self.sd**2 / 2)
                found = {
                    "median": np.exp(self.mean),
                    "mean": mean,
                    "sd": mean * np.sqrt(np.expm1(self.sd**2)),
                }
        several = isinstance(level, Sequence | np.ndarray)
        for one in cast(Sequence[float], level if several else [] if level is None else [level]):
            lower, upper = self.interval(one)
            suffix = f"_{100 * one:g}" * several
            found |= {f"lower{suffix}": lower, f"upper{suffix}": upper}
        return found


def columns_by_step(
    fields: Mapping[str, PyTree],
    rank: int,
    observed: list[str] | None,
    level: float | Sequence[float] | None,
    in_logs: bool,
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
        of_y = name.startswith(("observation_", "signal_", "innovation")) and "prob" not in name
        for i in range(count := values.shape[-1]):
            suffix = observed[i] if observed and of_y else i
            columns[unused(name if count == 1 else f"{name}_{suffix}", columns)] = values[..., i]

    def add_law(prefix: str, mean: AnyArray | None, cov: AnyArray | None, in_logs: bool) -> None:
        if mean is not None and cov is not None and eqx.is_array(mean):
            for name, values in Marginals.of(mean, cov, in_logs).columns(level).items():
                add(prefix + name, values)
        elif mean is not None:
            add(
                prefix + ("median" if in_logs else "mean"),
                np.exp(np.asarray(mean)) if in_logs else mean,
            )
        elif cov is not None and not in_logs:
            add(f"{prefix}sd", Marginals.of(cov, cov).sd)

    for prefix in _MOMENTS:
        if not prefix and fields["components"]:
            for name, (mean, cov) in fields["components"].items():
                add_law(f"{name}_", mean, cov, False)
            continue
        of_y = prefix in ("observation_", "signal_")
        add_law(prefix, fields.get(f"{prefix}mean"), fields.get(f"{prefix}cov"), in_logs and of_y)
    if "regime_probs" in fields:
        add("regime", np.argmax(np.asarray(fields["regime_probs"]), axis=-1), 0)
    for name in (*_VECTORS, "ess", "dropped", "step_loglik"):
        if name in fields:
            add(name.replace("probs", "prob"), fields[name], name in _VECTORS)
    if not columns:
        raise ValueError("to_frame needs a field that goes by step, but `keep` left none")
    return columns
