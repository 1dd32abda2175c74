"""Discrete pairwise and triplet chains: (x, y) or (x, r, y) is Markov, but x need not be."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._contracts.noise import Noise
from .._contracts.series import Observation
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Parameter, TimeVarying, values_of
from .._runtime.user_code import as_module, invoke
from .chain import MarkovChain, check_chain
from .emissions import CategoricalEmission, Emission, check_symbols
from .hidden import DiscreteModel, WithEmission
from .states import Chain, StateAxes


class SymbolChain(DiscreteModel):
    """A chain on (regime, auxiliary label, symbol), of which only the symbol is observed.

    The symbol is part of the hidden state, so a missing one is marginalised exactly.
    """

    chain: MarkovChain
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def observation_dim(self) -> int:
        """One: y is a symbol."""
        return 1

    def _define(self, transition: Parameter, initial: Parameter | None, axes: str) -> None:
        table = checks.as_numbers("transition", values_of(transition))
        rank = axes.count(",") + 1
        self.shape = table.shape[-rank:]
        if table.ndim < 2 * rank or table.shape[-2 * rank : -rank] != self.shape:
            raise ValueError(
                f"transition must have shape (*batch, {axes}, {axes}), not {table.shape}"
            )
        size = math.prod(self.shape)
        matrix = table.reshape(*table.shape[: -2 * rank], size, size)
        if initial is not None:
            first = checks.as_numbers("initial", initial)
            if first.shape[-rank:] != self.shape:
                raise ValueError(
                    f"initial must have shape (*batch, {axes}) = {self.shape}, not {first.shape}"
                )
            initial = first.reshape(*first.shape[:-rank], size)
        self.chain = MarkovChain(
            TimeVarying(matrix) if isinstance(transition, TimeVarying) else matrix, initial
        )

    def _arguments(self) -> dict[str, PyTree]:
        matrix, first = values_of(self.chain.transition), self.chain.initial
        table = matrix.reshape(*matrix.shape[:-2], *self.shape, *self.shape)
        varies = isinstance(self.chain.transition, TimeVarying)
        return {
            "transition": TimeVarying(table) if varies else table,
            "initial": None if first is None else first.reshape(*first.shape[:-1], *self.shape),
        }

    @property
    def _axes(self) -> StateAxes:
        return StateAxes(1, self.shape[0], math.prod(self.shape[1:-1]), self.shape[-1])

    @property
    def _emitter(self) -> Emission:
        _, count, labels, symbols = self._axes
        identity = np.eye(symbols, dtype=values_of(self.chain.transition).dtype)
        return CategoricalEmission(np.tile(identity, (count * labels, 1)))

    def _first(self) -> Float[Array, " S"]:
        return self.chain._first()

    def _move(self, y: Observation) -> Float[Array, "S S"]:
        return self.chain.transition

    def _check_data(self, y: AnyArray) -> None:
        check_symbols(y, self.shape[-1])

    def _noise(self) -> Noise:
        return Noise.of(np.zeros(1))


class DiscretePairwise(SymbolChain):
    """A chain on pairs of a hidden regime x and an observed symbol y.

    Args:
        transition: `[i, a, j, b]` is P(x[t+1] = j, y[t+1] = b | x[t] = i, y[t] = a).
        initial: the law of (x[0], y[0]), of shape (K, M); by default the stationary one.
    """

    def __init__(self, transition: Parameter, initial: Parameter | None = None) -> None:
        self._define(transition, initial, "K, M")


class DiscreteTriplet(SymbolChain):
    """As `DiscretePairwise`, with one of L hidden auxiliary labels between x and y.

    The shapes are (K, L, M, K, L, M) and (K, L, M). Results give the label in `aux_probs`.
    """

    def __init__(self, transition: Parameter, initial: Parameter | None = None) -> None:
        self._define(transition, initial, "K, L, M")


class PairwiseChain(WithEmission):
    """A pairwise or triplet chain with finitely many regimes and any kind of observation.

    Args:
        chain: the chain of x, on K states.
        emission: the law of y[t+1], with K² components: number `i * K + j` serves x[t] = i and
            x[t+1] = j. y[0] uses i = j = x[0]. An autoregressive one brings in y[t].
        switch: a function or module that maps y[t] to the K×K transition of that step. Where y[t]
            has a gap, the chain's own transition serves.
        aux_count: for a triplet chain, L. State `x * L + r` then has regime x and auxiliary label r.
    """

    switch: Callable[[Array], Array] | None = None
    aux_count: int = eqx.field(static=True, default=1)

    def __init__(
        self,
        chain: Chain,
        emission: Emission,
        switch: Callable[[Array], Array] | None = None,
        *,
        aux_count: int = 1,
    ) -> None:
        if not check_chain(chain)._axes.is_plain:
            raise TypeError(
                f"chain must be a MarkovChain or a LogisticChain, not a {type(chain).__name__}"
            )
        self._define(chain, emission, 2)
        self.switch = None if switch is None else as_module("switch", switch)
        self.aux_count = checks.as_count("aux_count", aux_count)
        if chain.regime_count % self.aux_count:
            raise ValueError(f"aux_count must divide the chain's {chain.regime_count} states")

    @property
    def _axes(self) -> StateAxes:
        count = self.chain.regime_count
        return StateAxes(count, count // self.aux_count, self.aux_count, 1)

    def _first(self) -> Float[Array, " S"]:
        return jnp.diag(self.chain._first()).reshape(-1)

    def _move(self, y: Observation) -> Float[Array, "S S"]:
        matrix, count = self.chain._move(y.input), self.chain.regime_count
        if self.switch is not None:
            switched = invoke(self.switch, y.value)
            matrix = jnp.where(y.observed.all(), switched, matrix).astype(matrix.dtype)
        table = jnp.eye(count, dtype=matrix.dtype)[:, :, None] * matrix
        return jnp.broadcast_to(table, (count,) * 4).reshape(count**2, count**2)
