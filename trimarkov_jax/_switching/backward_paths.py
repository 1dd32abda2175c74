"""The particle smoother of a switching model (Fong, Godsill, Doucet and West, 2002).

Regimes and states are drawn backward together, through the filter's particles. The states are then
dropped, and Kalman's smoother along each path of regimes takes their place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.estimates import Estimates, Pass, present
from .._contracts.method import forward, smooth_series, with_smoothed
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import root
from .._numerics.control import choose, each
from .._numerics.gaussian import Gaussian, collapse
from .._numerics.weights import normalise, one_hot, pick, row
from .._particle.method import over_paths
from . import flat
from .arrival import Arrival, Path
from .hypotheses import Exploring, Hypotheses
from .system import Along, JumpModel, entry


class _Drawn(NamedTuple):
    """Of one path at one step. `entries` is the log-density of y there, given each earlier regime."""

    state: Int[Array, ""]
    hidden: Float[Array, " n"]
    entries: Float[Array, " I"]


def smooth_by_paths(method: Exploring, model: JumpModel, series: Series, count: int) -> Pass[None]:
    filtered, beliefs, last = forward(method, model, series)
    after = jax.tree.map(
        lambda x, end: jnp.concatenate([x[1:], end[None]]),
        (beliefs.own, beliefs.arrival),
        (last.own, last.arrival),
    )
    size, dtype = last.mixture.parts.mean.shape[1], series.y.dtype
    keys = jax.random.split(present(series.spare_key(1)), (series.steps, count))

    def step(model: JumpModel, later: _Drawn, y: Observation, now: PyTree) -> tuple[_Drawn, Array]:
        (own, onward), keys = now
        drawn = _draw_back(model, own, onward.of(model), later, y, y.index + 1 >= series.end, keys)
        return drawn, drawn.state

    by_origin = jnp.zeros((count, len(model._table)), dtype)
    start = _Drawn(jnp.zeros(count, jnp.int32), jnp.zeros((count, size), dtype), by_origin)
    states = sweep(step, start, model, series, (after, keys), reverse=True)[1].T
    along = each(
        lambda path: smooth_series(
            method._linear, Along.of(model, model._axes.regime(path), series.y), series
        )
    )(states)
    ok = filtered.outcome.ok & along.outcome.ok.all()
    filtered = Pass(filtered.steps, filtered.outcome._replace(ok=ok))
    return with_smoothed(filtered, _averaged(model, states, along.steps))


def _draw_back(
    model: JumpModel,
    own: Hypotheses,
    onward: Arrival,
    later: _Drawn,
    y: Observation,
    is_last: Array,
    keys: PRNGKeyArray,
) -> _Drawn:
    size = later.hidden.shape[1]
    no_columns, drawn = jnp.zeros((size, 1), y.value.dtype), jnp.ones(size, bool)
    if model._is_lagged:
        # The next state holds a copy of y, which is the same for every particle where it was observed.
        start = model._table[0][0]._hidden_dim
        drawn = drawn.at[start : start + len(y.value)].set(~y.observed)

    def to_each_regime(path: Path, onward: Arrival) -> flat.Conditional:
        columns = no_columns if onward.columns is None else onward.columns
        moves = entry(onward.moves, onward.regime(path.regime))
        return each(lambda move: flat.condition(path.state, columns, move, drawn))(moves)

    laws, regimes = over_paths(to_each_regime, own.paths, onward), onward.regime(own.paths.regime)
    measures = model._systems(y.input).measure

    def one(later: _Drawn, key: PRNGKeyArray) -> _Drawn:
        for_particle, for_state = jax.random.split(key)
        into = jax.tree.map(lambda x: row(x.swapaxes(0, 1), onward.regime(later.state)), laws)
        link = jax.vmap(lambda law: law.log_density(later.hidden))(into)
        link += (
            onward.log_transition[own.paths.regime, later.state]
            + later.entries[regimes % len(later.entries)]
        )
        weights = normalise(own.log_weights + jnp.where(is_last, 0, link))[0]
        index = pick(weights, jax.random.uniform(for_particle, (), weights.dtype))
        path, law = jax.tree.map(lambda x: x[index], (own.paths, into))
        mean, cov = choose(
            is_last, Gaussian(path.state.mean, path.state.cov), law.given(later.hidden)[0]
        )
        white = jax.random.normal(for_state, mean.shape, mean.dtype)
        hidden = mean + root(cov, path.state.cov + cov) @ white
        entries = later.entries
        if len(entries) > 1 and not model._table[0][0]._contains_y:
            known = Gaussian(hidden, 0 * cov)
            by_earlier = jax.tree.map(
                lambda x: row(x.swapaxes(0, 1), onward.regime(path.regime)), measures
            )
            entries = each(
                lambda law: flat.condition(known, no_columns, law, y.observed).log_density(y.value)
            )(by_earlier)
        return _Drawn(path.regime, hidden, entries)

    return each(one)(later, keys)


def _averaged(
    model: JumpModel, states: Int[Array, "paths T"], each_path: Estimates
) -> Estimates[None]:
    """The moments of the even mixture of the paths."""
    means, axes = present(each_path.mean), model._axes
    even = jnp.full(len(states), 1 / len(states), means.dtype)
    out = jax.vmap(axes.marginals)(one_hot(states, axes.size, means.dtype).mean(axis=0))
    over_paths = jax.vmap(lambda *law: collapse(even, Gaussian(*law)), 1)
    out.mean, out.cov = over_paths(means, each_path.cov)
    if each_path.aux_mean is not None:
        out.aux_mean, out.aux_cov = over_paths(each_path.aux_mean, each_path.aux_cov)

    def with_next(x: Array) -> Array:
        return (jnp.roll(x, -1, axis=1)[..., None] * x[..., None, :]).mean(axis=0)

    out.lag_cov = present(each_path.lag_cov).mean(axis=0) + with_next(means - present(out.mean))
    out.pair_probs = with_next(one_hot(axes.regime(states), axes.regimes, means.dtype)).mT
    return out
