"""The posterior Cramér-Rao bound. See Le Gland, "Filtrage linéaire et non-linéaire", chapter 6."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from .._contracts.cross_cov import has_cross_cov
from .._contracts.estimates import present
from .._contracts.model import Model
from .._contracts.series import Observation, Series, sweep
from .._linear.kalman import Kalman
from .._linear.system import LinearModel
from .._numerics.algebra import pivots, root, symmetric, tolerance
from .._numerics.gaussian import Affine, Gaussian, predict, update
from .._particle.dynamics import Moment, Origin, Particle, dynamics_of, trajectory
from .._particle.state_space import UserModel
from .._pytrees.parameters import at_time, changed
from .conditional import Conditional, Law, tangent
from .models import NonlinearModel

Runs = tuple[Particle, Array]
"""The particles and the observations of one step."""


def has_bound(model: Model) -> bool:
    if isinstance(model, UserModel):
        return None not in (model.log_transition, model.log_initial, model.sample_observation)
    return isinstance(model, LinearModel | NonlinearModel)


def is_additive(model: Model) -> bool:
    is_plain = isinstance(model, Conditional) and model._is_additive
    return (is_plain or isinstance(model, LinearModel)) and not has_cross_cov(model)


def bound(model: Model, series: Series, runs: int) -> Float[Array, "T n n"]:
    series = changed(series, complete=True)
    if isinstance(model, LinearModel):  # the Kalman filter attains it, whatever the data
        y = jnp.zeros((series.steps, model.observation_dim or 0), series.y.dtype)
        return present(Kalman()._filter(model, changed(series, y=y)).steps.cov)
    assert series.key is not None
    draw = jax.vmap(lambda key: trajectory(model, key, series.steps, series.inputs), out_axes=1)
    particles, y = draw(jax.random.split(series.key, runs))
    if isinstance(model, Conditional) and is_additive(model):
        state = model._state
        return _additive(model, series, particles)[:, state, state]
    return _general(model, series, particles, y)


def _condition(cov: Array, matrix: Array, noise: Array) -> Array:
    zero = jnp.zeros(len(matrix), cov.dtype)
    return update(Gaussian(0 * cov[0], cov), Affine(matrix, zero, noise), zero, zero == 0)[0].cov


def _additive(model: Conditional, series: Series, hidden: Array) -> Array:
    """Example 6.2 in covariance form, which needs no inverse of the noise covariances.

    The mean Jacobian acts as in a Kalman filter. Its variation over the runs is extra information:
    finite in the directions that have noise, and exact in the others.
    """

    def inform(cov: Array, law: Law, states: Array) -> tuple[Array, Affine]:
        jacobians, noise = jax.vmap(lambda x: tangent(law, x).matrix)(states), law(states[0])[1]
        mean = jacobians[0] + (jacobians - jacobians[0]).mean(axis=0)
        found = pivots(noise, unroll=False)
        spread = found.decorrelate @ (jacobians - mean)
        spread = jnp.where(
            abs(spread) > tolerance(cov) * abs(found.decorrelate) @ abs(mean), spread, 0
        )
        for weights, variance in ((found.precision, 1), (~found.used, 0)):
            summed = jnp.einsum("rki,k,rkj->ij", spread, weights.astype(cov.dtype), spread)
            information = summed / len(states)
            cov = _condition(
                cov, root(information).T, variance * jnp.eye(len(cov), dtype=cov.dtype)
            )
        return cov, Affine(mean, 0 * noise[0], noise)

    def step(model: Conditional, cov: Array, y: Observation, states: Array) -> tuple[Array, Array]:
        cov, measure = inform(cov, lambda x: model._seen(x, y.input), states)
        filtered = _condition(cov, measure.matrix, measure.cov)
        cov, move = inform(filtered, lambda x: model._moved(x, y), states)
        return predict(Gaussian(move.offset, cov), move).cov, filtered

    return sweep(step, model._prior().cov, model, series, hidden)[1]


def _general(model: Model, series: Series, particles: Particle, y: Array) -> Array:
    """Theorem 6.1: J = D⁺ - D' (J + D⁻)⁻¹ D, from the mean Hessian of the joint log-density."""
    dynamics = present(dynamics_of(model))

    def coordinates(particle: Particle) -> tuple[Array, Callable[[Array], Particle]]:
        """The hidden entries of a particle, and the particle as a function of them."""
        if isinstance(model, NonlinearModel):
            hidden, observed = jnp.split(particle, [model._hidden_dim])
            return hidden, lambda x: jnp.concatenate([x, observed])
        flat, shaped = ravel_pytree(dynamics.paths(particle).states)
        return flat, shaped if dynamics.guidable else lambda x: (shaped(x), particle[1])

    def seen(now: Moment, value: Array) -> Moment:
        return Moment(now.model, changed(now.y, value=value, observed=jnp.ones(value.shape, bool)))

    def step(
        model: Model, carry: tuple[Array, Runs, Moment], blank: Observation, runs: Runs
    ) -> tuple[tuple[Array, Runs, Moment], Array]:
        (information, earlier, stored), now = carry, Moment(model, blank)

        def first(particle: Particle, value: Array) -> Array:
            flat, rebuild = coordinates(particle)
            bend = jax.hessian(lambda x: dynamics.log_density(rebuild(x), None, seen(now, value)))
            return -bend(flat)

        def later(old: Runs, new: Runs) -> Array:
            (before, rebuild_old), (after, rebuild) = coordinates(old[0]), coordinates(new[0])

            def log_density(both: Array) -> Array:
                origin = Origin(rebuild_old(both[:size]), seen(now.restored(stored), old[1]))
                return dynamics.log_density(rebuild(both[size:]), origin, seen(now, new[1]))

            return -jax.hessian(log_density)(jnp.concatenate([before, after]))

        def recursion() -> Array:
            d = jax.vmap(later)(earlier, runs).mean(axis=0)
            return d[size:, size:] - d[size:, :size] @ jnp.linalg.solve(
                information + d[:size, :size], d[:size, size:]
            )

        information = lax.cond(
            blank.index == 0, lambda: jax.vmap(first)(*runs).mean(axis=0), recursion
        )
        return (information, runs, now.stored()), symmetric(jnp.linalg.inv(information))

    start = jax.tree.map(lambda x: x[0], (particles, y))
    flat = coordinates(jax.tree.map(lambda x: x[0], start[0]))[0]
    size = len(flat)
    stored = Moment(at_time(model, 0), series.first()).stored()
    bounds = sweep(
        step, (jnp.eye(size, dtype=flat.dtype), start, stored), model, series, (particles, y)
    )[1]
    state = model._state if isinstance(model, NonlinearModel) else slice(None)
    return bounds[:, state, state]
