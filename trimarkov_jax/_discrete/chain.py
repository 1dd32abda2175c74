"""Markov chains on a finite set of states. See Abbassi's thesis (2012), chapter 1."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._contracts.results import Trajectories
from .._engine import package_settings
from .._numerics.algebra import inverse_where
from .._numerics.weights import pick, row
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import (
    Parameter,
    TimeVarying,
    changed,
    first_steps,
    parameter,
    values_of,
    varying_values,
)
from .._pytrees.precision import in_own_type
from .._pytrees.transfer import on_device
from .._runtime.compiled import compiled_map
from .kernels import Bands, Kernel
from .states import Chain


class MarkovChain(Chain):
    """A chain on the states 0, ..., K - 1. `tm.simulate` draws its paths, as `regimes`.

    Args:
        transition: `transition[i, j]` = P(r[t+1] = j | r[t] = i); each row sums to one. It may be
            batched or `TimeVarying`.
        initial: the law of r[0]. By default the stationary law, which must then be unique and
            skip no state that the chain enters.
    """

    transition: Float[Array, "*batch K K"] = parameter("K", "K", kind="stochastic")
    initial: Float[Array, "*batch K"] | None = parameter("K", kind="stochastic", default=None)

    def __init__(self, transition: Parameter, initial: Parameter | None = None) -> None:
        self._assign(transition=transition, initial=initial)
        self._check_shapes()
        if initial is None:
            check_stationary_start(self, self.transition)

    @property
    def regime_count(self) -> int:
        """The number of states, K."""
        return values_of(self.transition).shape[-1]

    @in_own_type
    def n_step(self, steps: int) -> Float[Array, "*batch K K"]:
        """P(r[steps] = j | r[0] = i)."""
        steps = checks.as_count("steps", steps, 0)
        if not isinstance(self.transition, TimeVarying):
            with jax.default_matmul_precision("highest"):
                return jnp.linalg.matrix_power(self.transition, steps)
        return compiled_map(_product, first_steps(self, steps))

    @in_own_type
    @package_settings()
    def marginal(self, time: int) -> Float[Array, "*batch K"]:
        """The law of r[time]."""
        self._check_start()
        initial = self.stationary() if self.initial is None else self.initial
        return (initial[..., None] * self.n_step(checks.as_count("time", time, 0))).sum(axis=-2)

    @in_own_type
    def stationary(self) -> Float[Array, "*batch K"]:
        """The stationary law, which must be unique. It is differentiable."""
        self._matrix("stationary")
        check_unique("", self.transition)
        return compiled_map(_stationary_of, self)

    @package_settings()
    def recurrent(self) -> Bool[Array, "*batch K"]:
        """Whether the chain is sure to return to each state."""
        reach = _reachable(self._matrix("recurrent"))
        return jnp.asarray((reach <= reach.mT).all(axis=-1))

    def transient(self) -> Bool[Array, "*batch K"]:
        """Whether the chain may leave each state for good."""
        return ~self.recurrent()

    @package_settings()
    def absorbing(self) -> Bool[Array, "*batch K"]:
        """Whether each state is never left."""
        leaves = (self._matrix("absorbing") > 0) & ~jnp.eye(self.regime_count, dtype=bool)
        return ~leaves.any(axis=-1)

    def classes(self) -> list[tuple[int, ...]]:
        """The communicating classes of one chain, ordered by their first state."""
        reach = _reachable(self._graph("classes"))
        return sorted({tuple(np.flatnonzero(both).tolist()) for both in reach & reach.T})

    def periods(self) -> Int[np.ndarray, " K"]:
        """The period of each state of one chain; 0 for a state that cannot be revisited."""
        graph, periods = self._graph("periods"), np.zeros(self.regime_count, int)
        for members in map(list, self.classes()):
            inside = graph[np.ix_(members, members)]
            depth = np.where(np.arange(len(members)) == 0, 0, -1)
            for level in range(len(members)):
                depth[inside[depth == level].any(axis=0) & (depth < 0)] = level + 1
            source, target = np.nonzero(inside)
            periods[members] = math.gcd(*(depth[source] + 1 - depth[target]).tolist())
        return periods

    @in_own_type
    def mean_stays(self) -> Float[Array, "*batch K"]:
        """The mean number of steps in a row in each state."""
        return stays_of(self._matrix("mean_stays"))

    @in_own_type
    def mean_return_times(self) -> Float[Array, "*batch K"]:
        """The mean time between two visits to each state; infinite for a transient one."""
        self._matrix("mean_return_times")
        return compiled_map(_return_times, self)

    @in_own_type
    @package_settings()
    def is_reversible(self) -> Bool[Array, "*batch"]:
        """Whether the stationary chain has the same law backward in time."""
        flow = self.stationary()[..., None] * self.transition
        slack = jnp.finfo(flow.dtype).eps ** 0.5
        return (abs(flow - flow.mT) <= slack * (flow + flow.mT)).all(axis=(-2, -1))

    @in_own_type
    @package_settings()
    def reversed(self) -> "MarkovChain":
        """The stationary chain, run backward. A transient state keeps its row."""
        law = self.stationary()[..., None]
        backward = (law * self.transition).mT * inverse_where(law > 0, law)
        return changed(self, transition=jnp.where(law > 0, backward, self.transition), initial=None)

    def _first(self) -> Float[Array, " K"]:
        if self.initial is not None:
            return self.initial
        return jnp.where(_lost_states(self.transition).any(), jnp.nan, _stationary_of(self))

    def _move(self, u: Array | None) -> Float[Array, "K K"]:
        return self.transition

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        return Trajectories(regimes=draw_path(self._first(), self.transition, key, steps))

    def _matrix(self, asker: str) -> Array:
        if isinstance(self.transition, TimeVarying):
            raise ValueError(f"{asker} needs a constant transition, not a TimeVarying one")
        return self.transition

    def _graph(self, asker: str) -> np.ndarray:
        if self._matrix(asker).ndim > 2 or not checks.is_concrete(self.transition):
            raise ValueError(f"{asker} needs one transition matrix, with concrete values")
        return np.asarray(self.transition) > 0

    def _check_start(self) -> None:
        if self.initial is None:
            check_nothing_lost(self.transition)


class Banded(MarkovChain):
    """One call's copy of a chain whose transition is zero off a few diagonals, counted mod K."""

    offsets: tuple[int, ...] = eqx.field(static=True, default=())

    def _kernel(self) -> Kernel:
        return Bands.of(self.transition, self.offsets)


@package_settings()
def stays_of(transition: AnyArray, durations: AnyArray | float = 1.0) -> Array:
    """From the mean `durations` between two moves. On the host if it can be, where it compiles nothing."""
    xp = checks.array_module((transition, durations))
    stays = np.eye(transition.shape[-1], dtype=bool)
    leaving = xp.where(stays, 0, xp.asarray(transition)).sum(axis=-1)
    with np.errstate(divide="ignore"):
        return on_device(xp.asarray(durations) / leaving, transition.dtype)


def stationary_of(transition: Float[Array, "S S"]) -> Float[Array, " S"]:
    """NaN unless it is unique."""
    unique = _reachable(transition).all(axis=0).any()
    return jnp.where(unique, _by_elimination(transition), jnp.nan)


def check_unique(preface: str, transition: AnyArray) -> None:
    if checks.is_concrete(transition):
        bad = ~_reachable(np.asarray(transition)).all(axis=-2).any(axis=-1)
        if bad.any():
            raise ValueError(
                f"{preface}transition{checks.first_index(bad)} has several closed classes, "
                "so its stationary law is not unique"
            )


def check_stationary_start(chain: Chain, transition: AnyArray) -> None:
    """Of a chain that has no `initial`."""
    if varying_values(chain):
        raise ValueError("initial is required: a time-varying chain has no stationary law")
    check_unique("initial is required: ", transition)


def check_nothing_lost(transition: AnyArray, regimes: int | None = None) -> None:
    """Of a chain that has no `initial`. With `regimes`, state i is in regime i modulo that number."""
    if not checks.is_concrete(transition):
        return
    lost = np.asarray(_lost_states(np.asarray(transition), regimes))
    if lost.any():
        raise ValueError(
            f"initial is required: the chain leaves state {np.argwhere(lost)[0, -1]} for good, so "
            "from its stationary law it would never be there. For a left-to-right chain, give "
            "initial=[1, 0, ...]"
        )


def _lost_states(transition: AnyArray, regimes: int | None = None) -> AnyArray:
    """A state that nothing leads to is not counted: a pair of states may just be impossible."""
    kept, entered = _reachable(transition).all(axis=-2), (transition > 0).any(axis=-2)
    if regimes is not None:
        kept, entered = (x.reshape(*x.shape[:-1], -1, regimes).any(-2) for x in (kept, entered))
    return ~kept & (entered | (kept.sum(axis=-1, keepdims=True) == 1))


def check_chain(chain: object) -> Chain:
    if not isinstance(chain, Chain):
        raise TypeError(f"chain must be a tm.MarkovChain(transition), not {type(chain).__name__}")
    return chain


def draw_path(
    first: Array, transition: Array | TimeVarying, key: PRNGKeyArray, steps: int
) -> Int[Array, " T"]:
    def step(probs: Array, now: tuple[Array, Array | None]) -> tuple[Array, Array]:
        uniform, matrix = now
        state = pick(probs, uniform)
        return row(values_of(transition) if matrix is None else matrix, state), state

    matrices = transition.values if isinstance(transition, TimeVarying) else None
    return lax.scan(step, first, (jax.random.uniform(key, (steps,), first.dtype), matrices))[1]


def _product(chain: MarkovChain) -> Array:
    matrices = values_of(chain.transition)
    identity = jnp.eye(chain.regime_count, dtype=matrices.dtype)
    return lax.scan(lambda product, matrix: (product @ matrix, None), identity, matrices)[0]


def _reachable(matrix: AnyArray) -> AnyArray:
    """Whether j can be reached from i in zero or more steps."""
    size = matrix.shape[-1]
    reach = (matrix > 0) | np.eye(size, dtype=bool)
    for _ in range((size - 1).bit_length()):
        reach = (reach.astype("float32") @ reach.astype("float32")) > 0
    return reach


def _stationary_of(chain: MarkovChain) -> Array:
    return stationary_of(chain.transition)


def _by_elimination(matrix: Array) -> Array:
    """The algorithm of Grassmann, Taksar and Heyman. With no subtraction, zeros stay exact."""
    states = jnp.arange(len(matrix), dtype=jnp.uint32)

    def remove(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        into, out = (jnp.where(states < k, x[k], 0) for x in (rest.T, rest))
        exit_rate = out.sum()
        detours = jnp.outer(into, out * inverse_where(exit_rate > 0, exit_rate))
        return rest + detours, (into, exit_rate)

    def restore(law: Array, now: tuple[Array, Array, Array]) -> tuple[Array, None]:
        k, into, exit_rate = now
        law = jnp.where(states == k, jnp.where(exit_rate > 0, law @ into, 1), law * exit_rate)
        return law / law.sum(), None

    _, removed = lax.scan(remove, matrix, states, reverse=True)
    return lax.scan(restore, jnp.zeros_like(matrix[0]), (states, *removed))[0]


def _return_times(chain: MarkovChain) -> Array:
    reach = jnp.asarray(_reachable(chain.transition))
    states = jnp.arange(chain.regime_count)

    def of(state: Array) -> Array:
        # Sending whatever it cannot reach to this state leaves one closed class.
        closed = jnp.where(reach[state][:, None], chain.transition, states == state)
        return _by_elimination(closed)[state]

    share, recurrent = lax.map(of, states), (reach <= reach.T).all(axis=1)
    return jnp.where(recurrent, inverse_where(recurrent, share), jnp.inf)
