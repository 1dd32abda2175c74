"""Iterated filtering."""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray, UInt32

from .._contracts.estimates import present
from .._contracts.model import check_proper_start
from .._contracts.series import Observation, Series, sweep
from .._engine import Program
from .._numerics.weights import normalise
from .._particle.dynamics import Moment, Origin, Particle, dynamics_of
from .._particle.resampling import ancestors
from .._pytrees import checks
from .._pytrees.parameters import at_time, changed, leaves
from .._runtime.batching import Batched, batch_shape, map_batch, map_particles
from .constraints import decode_open, is_constraint, listed
from .entry_names import label_of
from .fitter import Fitter, Problem, Progress
from .space import Params

_USUAL_SPREAD = 0.3


class Swarm(NamedTuple):
    """The coordinates of each particle, which of them `move`, and their mean after each iteration.

    `logliks` are those of the last pass. The `seed` is no key, so that the host can split the starts.
    """

    theta: Float[Array, "N d"]
    moves: Bool[Array, " d"]
    trace: Float[Array, "M+1 d"]
    logliks: Float[Array, " series"]
    seed: UInt32[Array, " 2"]


class IF2(Fitter[Swarm]):
    """Iterated filtering: a fit that needs only to simulate the moves, and the density of y.

    Each particle carries parameters of its own, which take a random walk and are resampled with it.
    The walk shrinks from one pass over the data to the next. It is on the scale of logarithms for a
    `Positive`, of log-odds for a `Bounded`, and of its starting size for a plain number. A parameter of
    the first state alone is found by itself, and takes its whole walk at the first step. Plain particle
    filters choose the best start, and fresh ones measure its `loglik` and `loglik_stderr`.

    Args:
        particles: their number.
        iterations: the passes over the data.
        spread: the standard deviation of the walk over the first pass; or a dict of it by name,
            with 0.3 for the others.
        cooling: the share of that spread which is left at the last pass.
        replicates: the particle filters that measure the likelihood at the end of each start.
    """

    random: ClassVar[bool] = True
    particles: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    spread: float | tuple[tuple[str, float], ...] = eqx.field(static=True)
    cooling: float = eqx.field(static=True)
    replicates: int = eqx.field(static=True)

    def __init__(
        self,
        particles: int = 1000,
        iterations: int = 50,
        *,
        spread: float | Mapping[str, float] = _USUAL_SPREAD,
        cooling: float = 0.2,
        replicates: int = 5,
    ) -> None:
        self.particles = checks.as_count("particles", particles, 2)
        self.max_steps = checks.as_count("iterations", iterations)
        if isinstance(spread, Mapping):
            self.spread = tuple(
                (n, checks.as_positive(f"spread[{n!r}]", x)) for n, x in spread.items()
            )
        else:
            self.spread = checks.as_positive("spread", spread)
        self.cooling = checks.as_probability("cooling", cooling)
        self.replicates = checks.as_count("replicates", replicates, 2)

    def _check(self, problem: Problem) -> None:
        model = problem.space.model(problem.space.start())
        if dynamics_of(model) is None:
            raise ValueError(f"model: IF2 cannot sample a {type(model).__name__} step by step")
        if model.batch_shape:
            raise ValueError("model has batch axes: IF2 pools one model, or needs per_series=True")
        check_proper_start(model)

    def _start(self, problem: Problem, theta: Array, key: PRNGKeyArray) -> Swarm:
        # The starts share a key, and must not share their noise.
        key = jax.random.fold_in(key, lax.bitcast_convert_type(theta.sum().astype("f"), jnp.uint32))
        return Swarm(
            jnp.tile(theta, (self.particles, 1)),
            jnp.ones(len(theta), bool),
            jnp.tile(theta, (self.max_steps + 1, 1)),
            jnp.zeros(math.prod(batch_shape(y=problem.series)), theta.dtype),
            jax.random.bits(key, (2,), jnp.uint32),
        )

    def _move(self, problem: Problem, progress: Progress, state: Swarm) -> tuple[Progress, Swarm]:
        """The first move is a plain particle filter, which gives the objective at the start."""
        done = progress.steps
        size = jnp.where(done < 0, 0, self.cooling ** (done / max(self.max_steps - 1, 1)))
        spread = (size * state.moves * self._spreads(problem)).astype(state.theta.dtype)
        key = jax.random.fold_in(
            jax.random.wrap_key_data(state.seed, impl="threefry2x32"), done + 1
        )
        given = Batched((changed(problem, mesh=None), state.theta, spread, key), 0)
        theta, logliks = map_batch(_over_all_series, given)
        centre = theta.mean(axis=0)
        params = eqx.filter(decode_open(problem.space.constraints(), centre), eqx.is_array)
        trace = state.trace.at[done + 1].set(centre)
        state = state._replace(theta=theta, trace=trace, logliks=logliks)
        return progress.record(params, logliks.sum()), state

    def _spreads(self, problem: Problem) -> np.ndarray:
        constraints = problem.space.constraints()
        sizes = [len(x.free) for x in listed(constraints)]
        if not isinstance(self.spread, tuple):
            return np.full(sum(sizes), self.spread)
        names, given = names_of(constraints), dict(self.spread)
        if unknown := given.keys() - set(names):
            raise ValueError(
                f"spread names {min(unknown)!r}, but the parameters are {', '.join(names)}"
            )
        return np.repeat([given.get(name, _USUAL_SPREAD) for name in names], sizes)


def names_of(constraints: Params) -> list[str]:
    marks = jax.tree.map(
        lambda x: 0 if is_constraint(x) else None, constraints, is_leaf=is_constraint
    )
    return [label_of(leaf.name) for leaf in leaves(marks)]


def _over_all_series(
    given: tuple[Problem, Float[Array, "N d"], Float[Array, " d"], PRNGKeyArray],
) -> tuple[Array, Array]:
    """The swarm passes through one series after another."""
    problem, theta, spread, key = given
    series, batch = problem.series, batch_shape(y=problem.series)

    def flat(x: Array | None, rank: int) -> Array | None:
        if x is None:
            return None
        own = x.shape[x.ndim - rank :]
        return jnp.broadcast_to(x, batch + own).reshape(-1, *own)

    def one(theta: Array, own: Series) -> tuple[Array, Array]:
        return _filtered(problem, own, theta, spread)

    keys = jax.random.split(key, math.prod(batch))
    each = Series(present(flat(series.y, 2)), flat(series.inputs, 2), flat(series.length, 0), keys)
    return lax.scan(one, theta, each)


def _filtered(
    problem: Problem, series: Series, theta: Float[Array, "N d"], spread: Float[Array, " d"]
) -> tuple[Array, Array]:
    """One particle filter with parameters that walk: the swarm at its end, and its log-likelihood."""
    space, constraints = problem.space, problem.space.constraints()
    count = jnp.maximum(problem.count(), 1).astype(theta.dtype)

    def draw(
        params: Params, key: PRNGKeyArray, x: Particle, before: Observation | None, y: Observation
    ) -> tuple[Particle, Array]:
        params = eqx.combine(params, space.start())
        model = space.model(params)._sized(problem.extent)
        now = Moment(at_time(model, y.index), y)
        origin = before and Origin(x, Moment(at_time(model, before.index), before))
        x, weight = present(dynamics_of(now.model)).draw(key, origin, now)
        return x, weight + y.observed.any() * problem.prior(params) / count

    def values(theta: Array) -> Params:
        return eqx.filter(decode_open(constraints, theta), eqx.is_array)

    def advance(
        theta: Array, x: Particle, before: Observation | None, y: Observation, step: Array
    ) -> tuple[tuple[Array, Particle, Observation], Array]:
        for_walk, for_particles, for_ancestors = jax.random.split(present(y.key), 3)
        theta += step * jax.random.normal(for_walk, theta.shape, theta.dtype)
        x, logs = map_particles(
            lambda params, key, x: draw(params, key, x, before, y),
            jax.vmap(values)(theta),
            jax.random.split(for_particles, len(theta)),
            x,
        )
        weights, total = normalise(jnp.where(jnp.isnan(logs), -jnp.inf, logs))
        index = ancestors(for_ancestors, weights, "systematic")
        theta, x = jax.tree.map(lambda x: x.at[index].get(mode="promise_in_bounds"), (theta, x))
        return (theta, x, changed(y, key=None, padding=None)), total - math.log(len(theta))

    first, own = series.first(), values(theta[0])
    shape = jax.eval_shape(lambda: draw(own, present(first.key), None, None, first)[0])
    trace = jax.make_jaxpr(lambda own, x: draw(own, present(first.key), x, first, first))
    later = trace(own, shape)
    # A parameter of the first state alone takes its whole walk at once, where the data can judge it.
    is_initial = _unread(Program.of(later), constraints)
    step = spread / jnp.sqrt(count)
    share = jnp.sqrt((~jnp.isnan(series.y)).any(axis=-1).sum().astype(theta.dtype))
    carry, head = advance(theta, None, None, first, jnp.where(is_initial, share * step, step))

    def onward(
        _: None, carry: tuple[Array, Particle, Observation], y: Observation, __: None
    ) -> tuple[tuple[Array, Particle, Observation], Array]:
        return advance(*carry, y, step * (y.observed.any() & ~is_initial))

    if series.steps == 1:
        return carry[0], head
    (theta, _, _), rest = sweep(onward, carry, None, series, skip=1)
    return theta, head + rest.sum()


def _unread(program: Program, constraints: Params) -> Bool[np.ndarray, " d"]:
    """The coordinates of the parameters, the program's first arguments, that no result depends on."""
    needed = {id(x) for x in program.jaxpr.outvars}
    for eqn in reversed(program.jaxpr.eqns):
        if any(id(x) in needed for x in eqn.outvars):
            needed.update(map(id, eqn.invars))
    nodes = jax.tree.leaves(constraints, is_constraint)
    sizes = [
        len(x.free) if is_constraint(x) else 0 for x in nodes if is_constraint(x) or eqx.is_array(x)
    ]
    return np.repeat([id(x) not in needed for x in program.jaxpr.invars[: len(sizes)]], sizes)
