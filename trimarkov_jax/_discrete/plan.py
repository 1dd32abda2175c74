"""The choice of a route for a hidden chain, with every threshold that it rests on."""

from typing import NamedTuple, cast

import numpy as np

from .._contracts.model import Model
from .._contracts.plan import Attempt, Facts
from .._pytrees import checks
from .._pytrees.memo import remembered
from .._pytrees.parameters import changed, unchecked, values_of, varying_values
from .._tables.arrays import is_unbroken
from .autoregressive import HamiltonEmission
from .chain import Banded, MarkovChain
from .forward_backward import ForwardBackward
from .hidden import HiddenMarkov
from .known_lags import KnownLags
from .scaled import Scaled

_SCALED, _KNOWN_LAGS = Scaled(), KnownLags()

_MAX_BANDS = 16

_MAX_SCALED_REGIMES = 4
"""With more, and a state that is just a regime, storing the densities costs more than branches do."""

_LEAST_MOVE = 1e-12
"""With a move less probable, a history that underflows might be the only way on."""


class BandOffsets(NamedTuple):
    """The diagonals, counted mod K, off which the transition is zero."""

    offsets: tuple[int, ...]

    def applied(self, model: Model) -> Model:
        chain = cast(HiddenMarkov, model).chain
        return changed(model, chain=unchecked(Banded, **vars(chain), offsets=self.offsets))


def routes(facts: Facts) -> list[Attempt]:
    """The attempts in one floating type. A shortcut, if there is one, comes first."""
    usual, model = Attempt.as_given(facts.method), facts.model
    if type(facts.method) is not ForwardBackward or type(model) is not HiddenMarkov:
        return [usual]
    if facts.purpose != "stream":
        usual = usual._replace(form=facts.form if facts.is_fit else bands_of(model))
    if facts.purpose == "smooth" and _scaled_serves(model, facts.keep):
        return [usual.shortcut(_SCALED, "Scaled recursions need no branch for underflow."), usual]
    is_score = facts.is_fit or facts.purpose == "loglik"
    if is_score and _is_hamilton(model) and is_unbroken(facts.series.y):
        return [usual.shortcut(_KNOWN_LAGS, "With no gaps, the lags need no distribution."), usual]
    return [usual]


@remembered
def bands_of(model: HiddenMarkov) -> BandOffsets | None:
    """None unless the bands are few enough to save work."""
    chain = model.chain
    if model._has_kernel or type(chain) is not MarkovChain:
        return None
    if not checks.is_concrete(chain.transition):
        return None
    count = chain.regime_count
    used = (np.asarray(values_of(chain.transition)) != 0).reshape(-1, count, count).any(axis=0)
    rows, columns = np.nonzero(used)
    offsets = tuple(np.unique((columns - rows) % count).tolist())
    most = min(count - 1, max(count // 4, 3), _MAX_BANDS)
    return BandOffsets(offsets) if 0 < len(offsets) <= most else None


def _scaled_serves(model: HiddenMarkov, keep: tuple[str, ...] | None) -> bool:
    offered = {"regime_probs", "pair_probs", "loglik", "ok"}
    offered |= {"aux_probs"} if model._axes.labels > 1 else set()
    gains = not model._axes.is_plain or model._axes.regimes <= _MAX_SCALED_REGIMES
    return gains and not model.emission._has_memory and set(keep or ()) <= offered


def _is_hamilton(model: HiddenMarkov) -> bool:
    if type(model.emission) is not HamiltonEmission or varying_values(model.emission):
        return False
    transition = values_of(vars(model.chain)["transition"])
    return checks.is_concrete(transition) and bool(np.all(np.asarray(transition) > _LEAST_MOVE))
