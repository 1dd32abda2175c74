"""Chains whose transition depends on a slower chain, on earlier regimes or on inputs."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.inputs import as_columns, chosen_inputs, needed_inputs
from .._numerics.algebra import safe_log
from .._numerics.weights import normalise
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Parameter, parameter, values_of
from .chain import MarkovChain, check_nothing_lost, check_stationary_start, stationary_of
from .kernels import Modulated, Shift
from .states import Chain, StateAxes


class ModulatedChain(Chain):
    """A non-stationary chain: a slower hidden chain picks the transition of each step.

    The state of that chain is the auxiliary label, in `aux` and `aux_probs`. A step costs L K² + K L².

    Args:
        transitions: of shape (L, K, K). Label l at step t picks `transitions[l]` for the move to t + 1.
        modulator: the `MarkovChain` of the L labels.
        initial: the law of r[0], which is then independent of the first label. By default the two
            start in their joint stationary law.
    """

    modulator: MarkovChain
    transitions: Float[Array, "*batch L K K"] = parameter("L", "K", "K", kind="stochastic")
    initial: Float[Array, "*batch K"] | None = parameter("K", kind="stochastic", default=None)

    def __init__(
        self, transitions: Parameter, modulator: MarkovChain, initial: Parameter | None = None
    ) -> None:
        if not isinstance(modulator, MarkovChain):
            raise TypeError(f"modulator must be a tm.MarkovChain, not {type(modulator).__name__}")
        self.modulator = modulator
        self._assign(transitions=transitions, initial=initial)
        checks.check_shapes(self, L=modulator.regime_count)
        if initial is None:
            if modulator.initial is not None:
                raise ValueError("initial is required, since the modulator has one")
            check_stationary_start(self, self._links())

    def _links(self) -> AnyArray:
        """Positive where some label lets one regime follow another."""
        own = values_of(self.transitions)
        return np.asarray(own).sum(axis=-3) if checks.is_concrete(own) else own

    def _check_start(self) -> None:
        if self.initial is None:
            check_nothing_lost(self._links())

    @property
    def regime_count(self) -> int:
        """The number of regimes, K."""
        return values_of(self.transitions).shape[-1]

    @property
    def _axes(self) -> StateAxes:
        return StateAxes(1, self.regime_count, self.modulator.regime_count, 1)

    def _kernel(self) -> Modulated:
        return Modulated(self.transitions, self.modulator.transition)

    def _first(self) -> Float[Array, " S"]:
        if self.initial is None:
            return stationary_of(self._move(None))
        return jnp.outer(self.initial, self.modulator._first()).reshape(-1)


class HigherOrderChain(Chain):
    """A chain whose next regime depends on the last m. A step costs K to the power m + 1.

    Args:
        transition: of shape (Kᵐ, K). The last m regimes, oldest first, are the digits of the row's
            number in base K; so a table of m + 1 axes is `table.reshape(-1, K)`.
        initial: the law of the m regimes that end with r[0], numbered alike; by default the stationary one.
    """

    transition: Float[Array, "*batch H K"] = parameter("H", "K", kind="stochastic")
    initial: Float[Array, "*batch H"] | None = parameter("H", kind="stochastic", default=None)

    def __init__(self, transition: Parameter, initial: Parameter | None = None) -> None:
        self._assign(transition=transition, initial=initial)
        self._check_shapes()
        rows, count = values_of(self.transition).shape[-2:]
        if rows not in [count**order for order in range(1, rows.bit_length() + 1)]:
            raise ValueError(
                f"transition must have a power of K = {count} rows, one for each history, not {rows}"
            )
        if initial is None:
            check_stationary_start(self, self._links())

    def _links(self) -> AnyArray:
        """The transition between histories, if it is concrete."""
        own = values_of(self.transition)
        rows, count = own.shape[-2:]
        following = np.arange(rows)[:, None] * count % rows // count == np.arange(rows) // count
        return np.tile(own, rows // count) * following if checks.is_concrete(own) else own

    def _check_start(self) -> None:
        if self.initial is None:
            check_nothing_lost(self._links(), self.regime_count)

    @property
    def regime_count(self) -> int:
        """The number of regimes, K."""
        return values_of(self.transition).shape[-1]

    @property
    def _axes(self) -> StateAxes:
        rows, count = values_of(self.transition).shape[-2:]
        return StateAxes(rows // count, count, 1, 1)

    def _kernel(self) -> Shift:
        return Shift(self.transition)

    def _first(self) -> Float[Array, " S"]:
        return stationary_of(self._move(None)) if self.initial is None else self.initial


class LogisticChain(Chain):
    """A chain whose transition depends on the inputs. u[t] drives the move from t to t + 1.

    The log-odds of going from i to j, against going to the last regime, are those of `transition`
    plus `coefficients[i, j] @ u[t]`.

    Args:
        transition: the transition where the inputs are zero.
        coefficients: of shape (K, K - 1, nu); with a first axis of length one, all regimes share them.
        initial: the law of r[0]; by default the stationary law of `transition`.
        columns: the numbers of the inputs that it takes; by default all.
    """

    transition: Float[Array, "*batch K K"] = parameter("K", "K", kind="stochastic")
    coefficients: Float[Array, "*batch K K-1 nu"] = parameter("K1", "J", "nu")
    initial: Float[Array, "*batch K"] | None = parameter("K", kind="stochastic", default=None)
    columns: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        transition: Parameter,
        coefficients: Parameter,
        initial: Parameter | None = None,
        *,
        columns: Sequence[int] | None = None,
    ) -> None:
        self._assign(transition=transition, coefficients=coefficients, initial=initial)
        sizes, count = checks.check_shapes(self), self.regime_count
        if sizes["K1"] not in (1, count) or sizes["J"] != count - 1:
            raise ValueError(
                f"coefficients must have shape (*batch, {count}, {count - 1}, nu), not "
                f"{values_of(self.coefficients).shape}"
            )
        self.columns = as_columns(columns, sizes["nu"])
        if initial is None:
            check_stationary_start(self, self.transition)

    def _check_start(self) -> None:
        if self.initial is None:
            check_nothing_lost(self.transition)

    @property
    def regime_count(self) -> int:
        """The number of regimes, K."""
        return values_of(self.transition).shape[-1]

    @property
    def _input_dim(self) -> int | None:
        return needed_inputs(self.columns, values_of(self.coefficients).shape[-1])

    def _first(self) -> Float[Array, " K"]:
        return stationary_of(self.transition) if self.initial is None else self.initial

    def _move(self, u: Float[Array, " nu"] | None) -> Float[Array, "K K"]:
        effect = self.coefficients @ chosen_inputs(u, self.columns, self.coefficients.shape[-1])
        return normalise(safe_log(self.transition) + jnp.pad(effect, ((0, 0), (0, 1))), axis=1)[0]
