"""The moments of an even mixture of estimates, one estimate at a time."""

import collections
import itertools
from collections import OrderedDict
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np

from .._contracts.estimates import present
from .._contracts.results import Estimate
from .._pytrees.transfer import on_device

_PREFIXES = ("", "aux_", "predicted_", "observation_", "signal_", "imputed_")
_PROBABILITIES = ("regime_probs", "aux_probs", "pair_probs", "predicted_probs", "observation_probs")


class _Sums:
    """Means are summed as differences from the first, so that they keep their digits."""

    def __init__(self, first: Estimate) -> None:
        self.first, self.count, self.ok = first, 0, np.asarray(first.ok)
        self.sums: dict[str, np.ndarray | int] = collections.defaultdict(int)
        self.parts = {name: _Sums(part) for name, part in (first.components or {}).items()}

    def add(self, one: Estimate) -> None:
        self.count, self.ok = self.count + 1, self.ok & np.asarray(one.ok)
        for prefix in _PREFIXES:
            if not eqx.is_array(mean := getattr(one, f"{prefix}mean")):
                if getattr(one, f"{prefix}cov") is not None:
                    raise ValueError(
                        f"keep: a mixture's {prefix}cov needs {prefix}mean, as one array"
                    )
                continue
            gap = np.asarray(mean) - np.asarray(getattr(self.first, f"{prefix}mean"))
            self.sums[f"{prefix}mean"] += gap
            if (cov := getattr(one, f"{prefix}cov")) is not None:
                self.sums[f"{prefix}cov"] += np.asarray(cov) + _outer(gap, cov.shape)
        for name in _PROBABILITIES:
            if (probs := getattr(one, name)) is not None:
                self.sums[name] += np.asarray(probs)
        for name, part in self.parts.items():
            part.add(present(one.components)[name])

    def total(self) -> Estimate:
        fields = {name: np.asarray(x) / self.count for name, x in self.sums.items()}
        for prefix in (x for x in _PREFIXES if f"{x}mean" in fields):
            gap = fields[f"{prefix}mean"]
            if (cov := fields.get(f"{prefix}cov")) is not None:
                fields[f"{prefix}cov"] = cov - _outer(gap, cov.shape)
            fields[f"{prefix}mean"] = gap + np.asarray(getattr(self.first, f"{prefix}mean"))
        parts = OrderedDict((name, part.total()) for name, part in self.parts.items())
        laws = {prefix: x.by_moments() for prefix, x in (self.first._laws or {}).items()}
        others = {"components": parts or None, "_laws": laws or None}
        return Estimate._of(jax.tree.map(on_device, fields | {"ok": self.ok}) | others)


def _outer(gap: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    flat = gap.reshape(shape[:-1])
    return flat[..., None] * flat[..., None, :]


def mixture(estimates: Iterator[Estimate], ok: np.ndarray) -> Estimate:
    """It has the means, covariances and probabilities, and is `ok` where the draws and all of them are."""
    sums = _Sums(first := next(estimates))
    sums.ok = sums.ok & ok
    for one in itertools.chain([first], estimates):
        sums.add(one)
    return sums.total()._labelled(first._labels)
