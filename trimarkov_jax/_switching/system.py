"""The regimes of a switching model side by side, and the linear model along one path of them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._contracts.cross_cov import has_cross_cov
from .._contracts.estimates import present
from .._contracts.geometry import Geometry
from .._contracts.inputs import most_inputs
from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._contracts.series import Observation
from .._discrete.chain import MarkovChain
from .._discrete.states import Chain, StateAxes
from .._linear.system import GaussianModel, LinearModel, System
from .._nonlinear.conditional import Conditional, Stepping
from .._nonlinear.embedded import embedded
from .._numerics.algebra import root
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.weights import row
from .._particle.dynamics import simulate
from .._pytrees.checks import shaped
from .._pytrees.parameters import TimeVarying, changed, values_of
from .._runtime.user_code import invoke

Tree = TypeVar("Tree")


class JumpModel(Model):
    """Parameters come as tables of shape (I, K, ...), indexed by the regimes before and after a move.

    I is 1 where they depend on the new regime alone. Where the noises of y and of the move are
    correlated, the hidden vector ends with the white noise that makes y's.
    """

    chain: Chain
    regimes: tuple[GaussianModel, ...] | tuple[tuple[GaussianModel, ...], ...]
    switch: Callable[[Array], Array] | None = None
    recurrence: Callable[[Array], Array] | None = None
    coefficients: Callable[[Array], Sequence[Model]] | None = None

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
        return most_inputs(x._input_dim for x in (self.chain, *itertools.chain(*self._table)))

    @property
    def _axes(self) -> StateAxes:
        return self.chain._axes

    @property
    def _diffuse_states(self) -> tuple[int, ...]:
        return self._table[0][0]._diffuse_states

    @property
    def _geometry(self) -> Geometry:
        masks = self._state_masks
        shared = None if masks is None else int(masks.all(axis=0).sum())
        return changed(self._table[0][0]._geometry, shared=shared)

    @property
    def _observation_angles(self) -> tuple[int, ...]:
        return self._table[0][0]._observation_angles

    @property
    def _is_linear(self) -> bool:
        """Whether the regimes are all linear, and of one size."""
        return isinstance(self._table[0][0], LinearModel)

    @property
    def _state_masks(self) -> Bool[np.ndarray, "K n"] | None:
        """The entries of the state that each regime has, if some lack any."""
        sizes = np.array([x._state.stop for x in self._given[0]])
        return np.arange(sizes.max()) < sizes[:, None] if np.ptp(sizes) else None

    @property
    def _is_lagged(self) -> bool:
        return getattr(self._table[0][0], "timing", "") == "lagged"

    @property
    def _is_correlated(self) -> bool:
        regimes = itertools.chain(*self._given)
        return self._is_lagged or any(map(has_cross_cov, regimes))

    @property
    def _lines(self) -> int:
        """I, of the tables of `_systems`."""
        return self.regime_count if self._is_lagged else len(self._table)

    def _transition(self, y: Observation) -> Float[Array, "S S"]:
        matrix = self.chain._move(y.input)
        if self.switch is None:
            return matrix
        own = shaped("switch", invoke(self.switch, y.value), matrix.shape, matrix.dtype)
        return jnp.where(y.observed.all(), own, matrix)

    def _after(self, y: Observation) -> Self:
        """With the regimes of the move that leaves y."""
        if self.coefficients is None:
            return self
        given, usual = invoke(self.coefficients, y.value), self._given[0]
        if not isinstance(given, list | tuple) or [type(x) for x in given] != list(
            map(type, usual)
        ):
            raise ValueError(
                f"coefficients must return a list of {len(usual)} {type(usual[0]).__name__} models"
            )

        def chosen(new: LinearModel, old: LinearModel) -> LinearModel:
            fields = ("transition", "transition_offset", "transition_cov")
            moves = zip(fields, new._system(None).move, old._system(None).move, strict=True)
            return changed(
                old,
                **{
                    name: jnp.where(
                        y.observed.all(), shaped("coefficients", a, b.shape, b.dtype), b
                    )
                    for name, a, b in moves
                },
            )

        both = cast(tuple[Sequence[LinearModel], Sequence[LinearModel]], (given, usual))
        return changed(self, regimes=tuple(map(chosen, *both)), coefficients=None)

    def _transition_given(self, hidden: Float[Array, " n"]) -> Float[Array, "K K"]:
        matrix = invoke(present(self.recurrence), hidden[self._table[0][0]._state])
        return shaped("recurrence", matrix, (self.regime_count,) * 2, hidden.dtype)

    def _with_plain_chain(self) -> Self:
        """For a method that never looks at the chain."""
        if self._axes.is_plain:
            return self
        even = np.full(
            (self.regime_count,) * 2, 1 / self.regime_count, jax.tree.leaves(self.chain)[0].dtype
        )
        return changed(self, chain=MarkovChain(even, even[0]))

    @property
    def _given(self) -> tuple[tuple[Stepping, ...], ...]:
        table = self.regimes if isinstance(self.regimes[0], tuple) else (self.regimes,)
        return cast(tuple[tuple[Stepping, ...], ...], table)

    @property
    def _table(self) -> tuple[tuple[LinearModel, ...], ...]:
        """The regimes, as models of one kind and size. They have a `_system` only if `_is_linear`."""
        table, every = self._given, list(itertools.chain(*self._given))
        if len({(isinstance(x, LinearModel), x._state.stop) for x in every}) > 1:
            largest = max(every, key=lambda x: (x._state.stop, isinstance(x, Conditional)))
            table = tuple(tuple(embedded(x, largest) for x in line) for line in table)
        return cast(tuple[tuple[LinearModel, ...], ...], table)

    def _stacked(self, fn: Callable[[LinearModel], Tree]) -> Tree:
        return stack([stack([fn(regime) for regime in line]) for line in self._table])

    def _systems(self, u: Array | None) -> System:
        if not self._is_correlated:
            return self._stacked(lambda regime: regime._system(u))
        move, measure, _ = self._stacked(lambda regime: _with_white_noise(regime._system(u)))
        if not self._is_lagged:
            return System(move, measure)
        # One equation gives y[t] and x[t+1], so the move is that of the regime that it leaves.
        move, measure = jax.tree.map(
            lambda x: jnp.repeat(x, self.regime_count, axis=0), (move, measure)
        )
        return System(jax.tree.map(lambda x: x.swapaxes(0, 1), move), measure)

    def _between(self, before: Array, after: Array, u: Array | None) -> System:
        """The step from one regime to another of a correlated model, on the regimes' own hidden vector."""
        moves, measures, _ = self._systems(u)
        move, measure = entry(moves, before, after), entry(measures, before, before)
        size = len(move.cov) - len(measure.cov)
        shared, spread = move.matrix[:size, size:], measure.matrix[:, size:]
        return System(
            Affine(
                move.matrix[:size, :size],
                move.offset[:size],
                move.cov[:size, :size] + shared @ shared.T,
            ),
            Affine(measure.matrix[:, :size], measure.offset, spread @ spread.T),
            shared @ spread.T,
        )

    def _priors(self) -> Gaussian:
        """The initial law of each regime, of shape (K, ...)."""
        table, count = self._table, present(self.observation_dim)
        priors = [table[j % len(table)][j]._prior() for j in range(self.regime_count)]
        return stack([_with_white(x, count) for x in priors] if self._is_correlated else priors)

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        functions = (self.switch, self.recurrence, self.coefficients)
        if not self._is_linear or any(fn is not None for fn in functions):
            return simulate(self, key, steps, inputs)
        for_chain, for_rest = jax.random.split(key)
        path = self.chain._simulate(for_chain, steps, inputs)
        return with_chain(
            Along.of(self, present(path.regimes))._simulate(for_rest, steps, inputs), path
        )


def with_chain(paths: Trajectories, chain: Trajectories) -> Trajectories:
    """The auxiliary process of a triplet regime comes before the chain's labels."""
    return changed(paths, regimes=chain.regimes, aux=chain.aux if paths.aux is None else paths.aux)


def _with_white(law: Gaussian, count: int) -> Gaussian:
    return Gaussian(
        jnp.pad(law.mean, (0, count)), block_diag(law.cov, jnp.eye(count, dtype=law.cov.dtype))
    )


def _with_white_noise(system: System) -> System:
    (move, measure, _), count = system, len(system.measure.cov)
    factor = root(system.noise_cov())
    own = factor[count:, count:]
    matrix = jnp.pad(jnp.hstack([move.matrix, factor[count:, :count]]), ((0, count), (0, 0)))
    return System(
        Affine(matrix, *_with_white(Gaussian(move.offset, own @ own.T), count)),
        Affine(
            jnp.hstack([measure.matrix, factor[:count, :count]]), measure.offset, 0 * measure.cov
        ),
    )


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
    y: TimeVarying | Array | None = None
    """For a model whose coefficients depend on it."""

    @classmethod
    def of(cls, model: JumpModel, path: Int[Array, " T"], y: Array | None = None) -> Self:
        padded = jnp.pad(path, 1, mode="edge")
        around = TimeVarying(jnp.stack([padded[:-2], path, padded[2:]], axis=1))
        return cls(
            model, path[0], around, None if model.coefficients is None else TimeVarying(present(y))
        )

    @property
    def _now(self) -> JumpModel:
        if self.y is None:
            return self.model
        y = values_of(self.y)
        return self.model._after(Observation(jnp.nan_to_num(y), y == y, None, jnp.int32(0)))

    @property
    def observation_dim(self) -> int | None:
        return self.model.observation_dim

    @property
    def _state(self) -> slice:
        return self.model._table[0][0]._state

    @property
    def _aux(self) -> slice | None:
        return self.model._table[0][0]._aux

    @property
    def _diffuse_states(self) -> tuple[int, ...]:
        return self.model._diffuse_states

    def _prior(self) -> Gaussian:
        return entry(self.model._priors(), self.first)

    def _system(self, u: Float[Array, " nu"] | None) -> System:
        return System(*self._choose(*self._now._systems(u)[:2]))

    def _noise_root(self, u: Float[Array, " nu"] | None) -> Array:
        # The roots of the whole table do not change from step to step.
        roots = (jax.vmap(jax.vmap(root))(law.cov) for law in self._now._systems(u)[:2])
        move, measure = self._choose(*roots)
        return block_diag(measure, move)

    def _choose(self, moves: Tree, measures: Tree) -> tuple[Tree, Tree]:
        before, now, after = values_of(self.around)
        return entry(moves, now, after), entry(measures, before, now)
