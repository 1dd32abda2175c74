"""Pairwise chains with copulas."""

from typing import Any, Literal, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .._discrete.autoregressive import AutoregressiveEmission
from .._discrete.chain import MarkovChain
from .._discrete.copula import CopulaEmission, Family, Margins
from .._discrete.emissions import GaussianEmission
from .._discrete.families import GammaEmission, StudentEmission
from .._discrete.pairwise import PairwiseChain
from .._estimation.result import Fit
from .._estimation.starts.chains import starting_chain
from .._numerics.copulas import COPULAS
from .._pytrees import checks
from .._tables.arrays import Observations, read_observations
from .._verbs.entry import preset
from ._fitting import best_fit, for_trials, refuse_choices

_MARGINS = {"gaussian": GaussianEmission, "student": StudentEmission, "gamma": GammaEmission}
_LEAST_SWITCHES = 10
"""With fewer, a copula could fit them exactly."""

_MOST_REGIMES = 12


class Outline(NamedTuple):
    """What every family starts from."""

    transition: Float[np.ndarray, "*batch K K"]
    mean: Float[np.ndarray, "*batch K"]
    variance: Float[np.ndarray, "*batch K"]
    tau: Float[np.ndarray, "*batch K K"]

    def model(self, margins: str, copula: str) -> PairwiseChain:
        mean, variance = self.mean[..., None], self.variance[..., None]
        own: Margins = GaussianEmission(mean, variance[..., None])
        if margins == "student":
            own = StudentEmission(mean, 0.75 * variance[..., None], 8 + 0 * self.mean)
        elif margins == "gamma":
            mean = np.maximum(mean, 0.1 * variance**0.5)
            own = GammaEmission(mean, mean**2 / variance)
        dof = np.full(self.mean.shape[:-1], 8.0) if copula == "student" else None
        emission = CopulaEmission(own, self.tau.clip(-0.85, 0.85), cast(Family, copula), dof)
        return PairwiseChain(MarkovChain(self.transition), emission)


@preset(1)
def pairwise_chain(
    y: Observations,
    regimes: int = 2,
    *,
    margins: Literal["gaussian", "student", "gamma", "auto"] = "gaussian",
    copula: Family | Literal["auto"] = "gaussian",
    **options: Any,
) -> Fit:
    """A `PairwiseChain` with a `CopulaEmission`: each regime has a margin, and each step a copula.

    `"auto"` chooses one family for all regimes and series, by BIC. The regimes come in order of their
    means. Across a change of regime that is expected under ten times, τ stays zero.
    """
    if (count := checks.as_count("regimes", regimes)) > _MOST_REGIMES:
        raise ValueError(f"regimes must be at most {_MOST_REGIMES}, not {count}")
    checks.as_choice("margins", margins, *_MARGINS, "auto")
    checks.as_choice("copula", copula, *COPULAS, "auto")
    refuse_choices(y, options)
    if not checks.is_concrete(given := read_observations(y, 1).values):
        raise ValueError("y must be concrete: the preset starts from the data, outside jit")
    values, trials = np.asarray(given, float), for_trials(options)
    if margins == "gamma":
        GammaEmission(1, 1)._check_data(values)
    within = np.eye(count, dtype=bool)
    starts = [_outline(values, count, order, bool(options.get("per_series"))) for order in (0, 1)]
    plain = best_fit(
        [x.model("gaussian", "gaussian") for x in starts], y, trials, free=_free(within)
    )
    outline = _in_order(plain)
    free = _free(within | _is_frequent(plain, outline))
    kinds = [name for name in _MARGINS if name != "gamma" or not (values <= 0).any()]
    choices = (
        kinds if margins == "auto" else [margins],
        list(COPULAS) if copula == "auto" else [copula],
    )
    fits: dict[tuple[str, str], Fit] = {}

    def score(pair: tuple[str, str]) -> float:
        if pair not in fits:
            fits[pair] = best_fit([outline.model(*pair)], y, options, free=free)
        # A series that some family cannot fit takes the score of the first fit.
        own, usual = (np.atleast_1d(x.bic) for x in (fits[pair], plain))
        return np.sum(np.where(np.isfinite(own), own, usual), where=np.isfinite(usual))

    best, before = (choices[0][0], choices[1][0]), None
    while best != before:  # each family in turn, given the other
        before, best = best, min(((kind, best[1]) for kind in choices[0]), key=score)
        best = min(((best[0], kind) for kind in choices[1]), key=score)
    return fits[best]


def _free(copulas: np.ndarray) -> dict[str, Any]:
    return {"chain.transition": True, "emission": True, "emission.tau": copulas}


def _outline(values: np.ndarray, count: int, order: int, per_series: bool) -> Outline:
    """From a hidden chain, or with `order` 1, from a switching autoregression."""
    start = starting_chain(values, count, order, per_series, True)
    emission = cast(GaussianEmission, start.emission)
    variance, rho = np.asarray(emission.cov)[..., 0, 0], np.array(0.2)
    if isinstance(emission, AutoregressiveEmission):
        rho = np.asarray(emission.coefficients)[..., 0, 0, 0].clip(-0.95, 0.95)
        mean, variance = np.asarray(emission.offset)[..., 0] / (1 - rho), variance / (1 - rho**2)
    else:
        mean = np.asarray(emission.mean)[..., 0]
    transition = 0.98 * np.asarray(cast(MarkovChain, start.chain).transition) + 0.02 / count
    tau = 2 / np.pi * np.arcsin(rho + 0 * mean)
    return Outline(transition, mean, variance, tau[..., None] * np.eye(count))


def _in_order(plain: Fit) -> Outline:
    """A variance that has collapsed starts again from a share of the largest."""
    names = ("chain.transition", "emission.margins.mean", "emission.margins.cov", "emission.tau")
    transition, mean, cov, tau = (np.asarray(plain.params[name], float) for name in names)
    order = np.argsort(mean[..., 0], axis=-1)
    mean, variance = (np.take_along_axis(x, order, -1) for x in (mean[..., 0], cov[..., 0, 0]))
    transition, tau = (
        np.take_along_axis(np.take_along_axis(x, order[..., None], -2), order[..., None, :], -1)
        for x in (transition, tau)
    )
    variance = np.maximum(variance, 1e-6 * variance.max(axis=-1, keepdims=True))
    return Outline(0.9999 * transition + 1e-4 / len(order.T), mean, variance, tau)


def _is_frequent(plain: Fit, outline: Outline) -> np.ndarray:
    """Whether each change of regime is expected often enough, in most of the fits."""
    shares = (
        np.asarray(MarkovChain(outline.transition).stationary())[..., None] * outline.transition
    )
    switches = shares * np.asarray(plain.observation_count)[..., None, None]
    return np.quantile(switches.reshape(-1, *shares.shape[-2:]), 0.1, axis=0) >= _LEAST_SWITCHES
