"""The law of an observation that is not Gaussian, as a mixture over its signal."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._numerics.quantiles import Mixtures, crps, quantiles
from .._pytrees.checks import AnyArray
from .._pytrees.module import Module


class Predictive(Module):
    """Each entry of y has one of the `families` of `Generalized` given its signal, or None for a Gaussian.

    The other fields are those of `Mixtures`, for each entry.
    """

    families: tuple[str | None, ...] = eqx.field(static=True)
    base: Float[AnyArray, "*batch ny _"]
    shape: Float[AnyArray, "*batch ny _"]
    centre: Float[AnyArray, "*batch ny _"] | None = None
    spread: Float[AnyArray, "*batch ny 1"] | None = None
    weights: Float[AnyArray, "*batch ny J"] | None = None

    def by_moments(self) -> "Predictive":
        """The same families, for a result with other moments."""
        base, shape = (np.asarray(x).mean(axis=-1, keepdims=True) for x in (self.base, self.shape))
        return Predictive(self.families, base, shape)

    def quantile(self, p: float, mean: np.ndarray, sd: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """`usual` has the quantiles of the entries that have no family."""
        found = np.array(usual, float)
        for i, laws in self._entries(mean, sd):
            found[..., i] = quantiles(laws, p).reshape(found.shape[:-1])
        return found.astype(usual.dtype)

    def crps(
        self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray, usual: np.ndarray
    ) -> np.ndarray:
        """`usual` has the scores of the entries that have no family."""
        found = np.array(usual, float)
        for i, laws in self._entries(mean, sd):
            found[..., i] = crps(laws, y[..., i].ravel()).reshape(found.shape[:-1])
        return found

    def _entries(self, mean: np.ndarray, sd: np.ndarray) -> Iterator[tuple[int, Mixtures]]:
        fields = (self.base, self.shape, self.centre, self.spread, self.weights)
        for i, family in enumerate(self.families):
            if family is not None:
                rows = [
                    None if x is None else np.asarray(x, float)[..., i, :].reshape(-1, x.shape[-1])
                    for x in (mean[..., None], sd[..., None], *fields)
                ]
                yield i, Mixtures._make([family, *rows])
