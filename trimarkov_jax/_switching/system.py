"""The regimes of a switching model side by side, and the linear model along one path of them."""

from collections.abc import Callable
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from .._contracts.estimates import present
from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._discrete.chain import MarkovChain
from .._linear.system import GaussianModel, LinearModel, System
from .._numerics.algebra import root
from .._numerics.gaussian import Gaussian
from .._numerics.weights import row
from .._particle.dynamics import simulate
from .._pytrees.parameters import TimeVarying, changed, values_of

Tree = TypeVar("Tree")


class JumpModel(Model):
    """Parameters come as tables of shape (I, K, ...), indexed by the regimes before and after a move.

    I is 1 where they depend on the new regime alone.
    """

    chain: MarkovChain
    regimes: tuple[GaussianModel, ...] | tuple[tuple[GaussianModel, ...], ...]

    @property
    def regime_count(self) -> int:
        """The number of regimes, K."""
        return self.chain.regime_count

    @property
    def observation_dim(self) -> int | None:
        """The number of entries of y."""
        return self._table[0][0].observation_dim

    @property
    def _input_dim(self) -> int | None:
        sizes = [regime._input_dim for line in self._table for regime in line]
        return None if None in sizes else max(size or 0 for size in sizes)

    @property
    def _table(self) -> tuple[tuple[LinearModel, ...], ...]:
        """Only particle filters take nonlinear regimes, and they do not call `_system`."""
        table = self.regimes if isinstance(self.regimes[0], tuple) else (self.regimes,)
        return cast(tuple[tuple[LinearModel, ...], ...], table)

    def _stacked(self, fn: Callable[[LinearModel], Tree]) -> Tree:
        return stack([stack([fn(regime) for regime in line]) for line in self._table])

    def _systems(self, u: Array | None) -> System:
        return self._stacked(lambda regime: regime._system(u))

    def _priors(self) -> Gaussian:
        """The initial law of each regime, of shape (K, ...)."""
        table = self._table
        return stack([table[j % len(table)][j]._prior() for j in range(self.regime_count)])

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        if not isinstance(self._table[0][0], LinearModel):
            return simulate(self, key, steps, inputs)
        for_chain, for_rest = jax.random.split(key)
        path = present(self.chain._simulate(for_chain, steps, None).regimes)
        return changed(Along.of(self, path)._simulate(for_rest, steps, inputs), regimes=path)


def stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *trees)


def entry(table: Tree, *indices: Int[Array, ""]) -> Tree:
    """One entry of every array of a table. An axis of length one serves every index."""
    for index in indices:
        table = jax.tree.map(lambda x, index=index: row(x, index), table)
    return table


class Along(LinearModel):
    """The time-varying linear model that a switching model becomes once its regimes are known."""

    model: JumpModel
    first: Int[Array, ""]
    around: TimeVarying | Array
    """r[t-1], r[t] and r[t+1]."""

    @classmethod
    def of(cls, model: JumpModel, path: Int[Array, " T"]) -> Self:
        padded = jnp.pad(path, 1, mode="edge")
        return cls(model, path[0], TimeVarying(jnp.stack([padded[:-2], path, padded[2:]], axis=1)))

    @property
    def observation_dim(self) -> int | None:
        return self.model.observation_dim

    @property
    def _state(self) -> slice:
        return self.model._table[0][0]._state

    @property
    def _aux(self) -> slice | None:
        return self.model._table[0][0]._aux

    def _prior(self) -> Gaussian:
        return entry(self.model._priors(), self.first)

    def _system(self, u: Float[Array, " nu"] | None) -> System:
        return System(*self._choose(*self.model._systems(u)[:2]))

    def _noise_root(self, u: Float[Array, " nu"] | None) -> Array:
        # The roots of the whole table do not change from step to step.
        roots = (jax.vmap(jax.vmap(root))(law.cov) for law in self.model._systems(u)[:2])
        move, measure = self._choose(*roots)
        return jax.scipy.linalg.block_diag(measure, move)

    def _choose(self, moves: Tree, measures: Tree) -> tuple[Tree, Tree]:
        before, now, after = values_of(self.around)
        return entry(moves, now, after), entry(measures, before, now)
