"""The statistics of any emission that has a closed form, and of those that are made of others."""

from jax import Array
from jaxtyping import PyTree

from .._contracts.series import Observation
from .._contracts.statistics import Masks, Priors, within
from .._numerics.regression import from_counts, with_prior
from .._numerics.weights import normalise
from .._pytrees.parameters import changed, leaves
from .autoregressive import AutoregressiveEmission
from .combined import MixtureEmission, ProductEmission, RegressionEmission
from .emission_statistics import (
    AutoregressiveStatistics,
    CategoricalStatistics,
    EmissionStatistics,
    GaussianStatistics,
    LongMemoryStatistics,
    PoissonStatistics,
    for_parameter,
)
from .emissions import CategoricalEmission, Emission, GaussianEmission, PoissonEmission
from .families import (
    BinomialEmission,
    DiagonalGaussianEmission,
    GammaEmission,
    NegativeBinomialEmission,
    StudentEmission,
    VonMisesEmission,
    ZeroGammaEmission,
)
from .family_statistics import (
    BinomialStatistics,
    DiagonalStatistics,
    GammaStatistics,
    NegativeBinomialStatistics,
    VonMisesStatistics,
    ZeroGammaStatistics,
)
from .long_memory import LongMemoryEmission
from .regression_statistics import Linear, LinearEmissionStatistics

_BY_CLASS: dict[type[Emission], type[EmissionStatistics]] = {
    GaussianEmission: GaussianStatistics,
    AutoregressiveEmission: AutoregressiveStatistics,
    CategoricalEmission: CategoricalStatistics,
    PoissonEmission: PoissonStatistics,
    LongMemoryEmission: LongMemoryStatistics,
    StudentEmission: LinearEmissionStatistics,
    DiagonalGaussianEmission: DiagonalStatistics,
    GammaEmission: GammaStatistics,
    ZeroGammaEmission: ZeroGammaStatistics,
    NegativeBinomialEmission: NegativeBinomialStatistics,
    BinomialEmission: BinomialStatistics,
    VonMisesEmission: VonMisesStatistics,
}


def emission_statistics(
    emission: Emission, masks: Masks, is_part: bool = False
) -> EmissionStatistics:
    if isinstance(emission, MixtureEmission):
        return _Mixture(emission, masks)
    if isinstance(emission, ProductEmission):
        return _Product(emission, masks)
    counts = {x.value.shape[-len(x.axes)] for x in leaves(emission) if x.axes and x.axes[0] == "K"}
    if isinstance(emission, RegressionEmission):
        if isinstance(emission.base, Linear):
            return LinearEmissionStatistics(masks)
    elif isinstance(emission, Linear) and 1 in counts and (is_part or len(counts) > 1):
        return LinearEmissionStatistics(masks)
    elif not (isinstance(emission, LongMemoryEmission) and len(counts) > 1):
        for cls, statistics in _BY_CLASS.items():
            if isinstance(emission, cls):
                return statistics(masks)
    raise ValueError(f"emission {type(emission).__name__} has no closed-form estimate; use LBFGS")


def _of_part(part: Emission, masks: Masks, prefix: str) -> EmissionStatistics | None:
    return emission_statistics(part, own, True) if (own := within(masks, prefix)) else None


class _Mixture(EmissionStatistics[MixtureEmission, tuple[Array, PyTree]]):
    def __init__(self, emission: MixtureEmission, masks: Masks) -> None:
        super().__init__(masks)
        self._inner = _of_part(emission.components, masks, "components.")

    def of_step(
        self, emission: MixtureEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, tuple[Array, PyTree]]:
        shares = probs[:, None] * normalise(emission._joint(y), axis=1)[0] * y.observed.any()
        own = (
            self._inner and self._inner.of_step(emission.components, None, y, shares.reshape(-1))[1]
        )
        return None, (shares, own)

    def maximise(
        self, emission: MixtureEmission, sums: tuple[Array, PyTree], priors: Priors
    ) -> tuple[MixtureEmission, tuple[Array, PyTree]]:
        (shares, own), weights, components = sums, emission.weights, emission.components
        if "weights" in self.masks:
            counts = with_prior(for_parameter(shares, weights), priors.get("weights"))
            weights = from_counts(weights, counts, self.masks["weights"])
        if self._inner is not None:
            components, own = self._inner.maximise(components, own, within(priors, "components."))
        return changed(emission, weights=weights, components=components), (shares, own)


class _Product(EmissionStatistics[ProductEmission, list[PyTree]]):
    def __init__(self, emission: ProductEmission, masks: Masks) -> None:
        super().__init__(masks)
        self._parts = [
            _of_part(part, masks, f"parts[{i}].") for i, part in enumerate(emission.parts)
        ]

    def of_step(
        self, emission: ProductEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, list[PyTree]]:
        each = zip(self._parts, emission.parts, emission._split(y), strict=True)
        return None, [own and own.of_step(part, None, seen, probs)[1] for own, part, seen in each]

    def maximise(
        self, emission: ProductEmission, sums: list[PyTree], priors: Priors
    ) -> tuple[ProductEmission, list[PyTree]]:
        fitted = [
            (part, terms)
            if own is None
            else own.maximise(part, terms, within(priors, f"parts[{i}]."))
            for i, (own, part, terms) in enumerate(
                zip(self._parts, emission.parts, sums, strict=True)
            )
        ]
        new = tuple(part for part, _ in fitted)
        return changed(emission, parts=new), [terms for _, terms in fitted]
