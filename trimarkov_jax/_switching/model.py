"""The switching model."""

from collections.abc import Sequence

from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._contracts.model import Model
from .._discrete.chain import MarkovChain, check_chain
from .._discrete.hidden import HiddenMarkov
from .._linear.system import GaussianModel
from .approximation import decoupled_regimes, matching_emission
from .system import JumpModel


class Switching(JumpModel):
    """A system whose parameters are chosen, at each step, by a hidden Markov chain.

    r[t+1] drives the move into t + 1, r[t] drives y[t], and r[0] picks the initial law.

    Args:
        chain: the chain of regimes.
        regimes: K models of one class and of equal sizes: `LinearGaussian`, or aligned `Pairwise`
            or `Triplet`. Or K lists of K, where `regimes[i][j]` serves r[t] = i, r[t+1] = j, and
            `regimes[j][j]` the first step. Nonlinear regimes need a particle filter.
    """

    def __init__(
        self, chain: MarkovChain, regimes: Sequence[Model] | Sequence[Sequence[Model]]
    ) -> None:
        self.chain = check_chain(chain)
        count = chain.regime_count
        lines = _listed("regimes", regimes, count)
        if isinstance(lines[0], list | tuple):
            self.regimes = tuple(
                _listed(f"regimes[{i}]", line, count) for i, line in enumerate(lines)
            )
            named = {
                f"regimes[{i}][{j}]": self.regimes[i][j] for i in range(count) for j in range(count)
            }
        else:
            self.regimes = lines
            named = {f"regimes[{j}]": regime for j, regime in enumerate(lines)}
        _check_regimes(named)

    def decoupled(self, inputs: ArrayLike | None = None) -> "Switching":
        """The nearby model in which y[t+1] does not depend on the hidden part of z[t], given y[t].

        `ExactSwitching` filters it exactly. Given the regimes of the move, (z[t], x[t+1]) and
        (y[t], z[t+1]) keep the means and covariances that they have in this model's stationary
        state; only Cov(y[t+1], x[t]) changes. Classical regimes become pairwise ones. With
        time-varying parameters or `inputs`, the moments are matched step by step instead.
        """
        return Switching(self.chain, decoupled_regimes(self, inputs))

    def hidden_markov(self, long_memory: bool = False) -> HiddenMarkov:
        """A hidden chain for `RegimesFirst`, with the stationary moments of y in each regime.

        With `long_memory`, for scalar y, the decay matches the correlation at lag one within the
        regime; a correlation that is not positive gives nearly independent noise.
        """
        return HiddenMarkov(self.chain, matching_emission(self, long_memory))


def _listed(name: str, items: object, count: int) -> tuple[PyTree, ...]:
    if not isinstance(items, list | tuple) or len(items) != count:
        raise ValueError(
            f"{name} must be a list of {count} entries, one for each state of the chain"
        )
    return tuple(items)


def _check_regimes(named: dict[str, GaussianModel]) -> None:
    def summary(regime: GaussianModel) -> str:
        sizes = (
            f"{n} = {getattr(regime, n)}"
            for n in ("state_dim", "aux_dim", "observation_dim")
            if hasattr(regime, n)
        )
        return f"a {(regime._runs_as or type(regime)).__name__} with {', '.join(sizes)}"

    first_name, first = next(iter(named.items()))
    for name, regime in named.items():
        if not isinstance(regime, GaussianModel):
            raise TypeError(
                f"{name} must be a linear or nonlinear Gaussian model, not {type(regime).__name__}"
            )
        if summary(regime) != summary(first):
            raise ValueError(f"{name} is {summary(regime)}, but {first_name} is {summary(first)}")
        if (
            getattr(regime, "cross_cov", None) is not None
            or getattr(regime, "timing", "") == "lagged"
        ):
            raise ValueError(
                f"{name} ties y[t] to the move into t + 1, which another regime may drive; "
                "use an aligned Pairwise model, such as to_pairwise() gives"
            )
        if regime._diffuse_states:
            raise ValueError(
                f"{name} is diffuse, which leaves no odds between regimes; give an initial_cov"
            )
    if len(sizes := {regime._input_dim for regime in named.values()} - {0, None}) > 1:
        raise ValueError(f"regimes take inputs of different sizes: {sizes}")
