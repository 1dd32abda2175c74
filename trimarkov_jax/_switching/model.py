"""The switching model."""

from collections.abc import Callable, Sequence

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._contracts.model import Model
from .._discrete.chain import check_chain
from .._discrete.hidden import HiddenMarkov
from .._discrete.states import Chain
from .._linear.pairwise import JointModel
from .._linear.system import GaussianModel, LinearModel
from .._pytrees import checks
from .._pytrees.precision import in_own_type
from .._runtime.user_code import as_module
from .approximation import decoupled_regimes, matching_emission
from .system import JumpModel


class Switching(JumpModel):
    """A system whose parameters are chosen, at each step, by a hidden Markov chain.

    r[t+1] drives the move into t + 1, r[t] drives y[t], and r[0] picks the initial law.

    Args:
        chain: the chain of regimes: any of the package's, such as a `SemiMarkovChain`.
        regimes: K models: `LinearGaussian` or components, `NonlinearGaussian` or `NonlinearSDE`, whose
            states may differ in size; or pairwise or triplet ones of one class and size. Or K lists
            of K, where `regimes[i][j]` serves r[t] = i, r[t+1] = j, and `regimes[j][j]` the first step.
        switch: a function or module that maps y[t] to the K×K transition of that step. Where y[t]
            has a gap, the chain's own transition serves.
        recurrence: one that maps x[t] to it. The chain then gives only the law of r[0].
        coefficients: one that maps y[t] to K regimes like the given ones, whose transitions, offsets
            and noises serve the move out of step t. Where y[t] has a gap, the given regimes serve.
    """

    def __init__(
        self,
        chain: Chain,
        regimes: Sequence[Model] | Sequence[Sequence[Model]],
        *,
        switch: Callable[[Array], Array] | None = None,
        recurrence: Callable[[Array], Array] | None = None,
        coefficients: Callable[[Array], Sequence[Model]] | None = None,
    ) -> None:
        self.coefficients = (
            None if coefficients is None else as_module("coefficients", coefficients)
        )
        self.chain = check_chain(chain)
        self.switch = None if switch is None else as_module("switch", switch)
        self.recurrence = None if recurrence is None else as_module("recurrence", recurrence)
        if switch is not None and recurrence is not None:
            raise ValueError("switch and recurrence each give the transition; give one of them")
        if (switch is not None or recurrence is not None) and not chain._axes.is_plain:
            raise ValueError(
                f"chain must be a MarkovChain beside a switch or a recurrence, not a {type(chain).__name__}"
            )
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
        if len({x._state.stop for x in named.values()}) > 1 and (
            len(self._given) > 1 or recurrence is not None
        ):
            raise ValueError(
                "regimes whose states differ in size must be one list of K, with no recurrence"
            )
        if not self._is_linear and any(x._diffuse_states for x in named.values()):
            raise ValueError(
                "regimes with a diffuse start must be linear and of one size; give an initial_cov"
            )
        if self._is_correlated and (len(self._table) > 1 or not self._is_linear):
            raise ValueError(
                "regimes with cross_cov or the lagged timing must be linear, and one list of K "
                "of one size; use aligned ones, such as to_pairwise() gives"
            )
        is_joint = all(isinstance(x, JointModel) and x._contains_y for x in named.values())
        if coefficients is not None and (len(self._given) > 1 or not is_joint):
            raise ValueError(
                "coefficients needs one list of aligned Pairwise or Triplet regimes, such as "
                "to_pairwise() gives"
            )
        if recurrence is not None and self._diffuse_states:
            raise ValueError(
                "recurrence needs the law of the state, which a diffuse start lacks; give an initial_cov"
            )

    @in_own_type
    def decoupled(self, inputs: ArrayLike | None = None) -> "Switching":
        """The nearby model in which y[t+1] does not depend on the hidden part of z[t], given y[t].

        `ExactSwitching` filters it exactly. Given the regimes of the move, (z[t], x[t+1]) and
        (y[t], z[t+1]) keep the means and covariances that they have in this model's stationary
        state; only Cov(y[t+1], x[t]) changes. Classical regimes become pairwise ones. With
        time-varying parameters or `inputs`, the moments are matched step by step instead.
        """
        return Switching(self.chain, decoupled_regimes(self, inputs))

    @in_own_type
    def hidden_markov(self, long_memory: bool = False) -> HiddenMarkov:
        """A hidden chain for `RegimesFirst`, with the stationary moments of y in each regime.

        With `long_memory`, for scalar y, the decay matches the correlation at lag one within the
        regime; a correlation that is not positive gives nearly independent noise.
        """
        long_memory = checks.as_flag("long_memory", long_memory)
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
        if regime._contains_y or first._contains_y or hasattr(regime, "timing"):
            differ = summary(regime) != summary(first)
        else:
            differ = regime.observation_dim != first.observation_dim or hasattr(first, "timing")
        if differ:
            raise ValueError(f"{name} is {summary(regime)}, but {first_name} is {summary(first)}")
        if getattr(regime, "timing", "") != getattr(first, "timing", ""):
            raise ValueError(f"{name} and {first_name} must have the same timing")
        if regime._diffuse_states != first._diffuse_states:
            raise ValueError(
                f"{name} and {first_name} must have the same diffuse states, or the odds between them "
                "have no limit"
            )
    largest = max(named.values(), key=lambda x: (x._state.stop, not isinstance(x, LinearModel)))
    for name, regime in named.items():
        shared = tuple(
            i for i in largest._angles[0] if i < regime._state.stop or regime._contains_y
        )
        own = (shared, largest._angles[1])
        if regime._angles != own and not (isinstance(regime, LinearModel) and any(own)):
            raise ValueError(f"{name} must list the same angles as the other regimes")
    if len(sizes := {regime._input_dim for regime in named.values()} - {0, None}) > 1:
        raise ValueError(f"regimes take inputs of different sizes: {sizes}")
