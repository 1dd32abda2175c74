"""The gradient of a particle likelihood.

There are two forms. The pathwise one differentiates the sampler, which is right only if its result
moves smoothly with the parameters. By Fisher's identity the particles stay where they are, and each
weight takes the derivative of the log-density of its move. That has far less noise unless the moves
are small beside the cloud, so each step chooses. Neither changes a value.
"""

from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from .._engine import Program, jumps_of, unless_differentiated
from .._numerics.weights import normalise, zero_with_slope
from .dynamics import Dynamics, Moment, Origin, Particle

Out = TypeVar("Out")

_LEAST_OVERLAP = 0.11
"""The mean chance that a particle came from its partner's origin, at which both forms are as noisy."""


class DiscreteDraw(ValueError):
    """A derivative was asked of a draw that has none."""


class Move(NamedTuple):
    """The step of a whole cloud. The first has no `survivors`; `prior` are their log-weights."""

    dynamics: Dynamics
    survivors: Particle | None
    prior: Float[Array, " N"]
    before: Moment
    now: Moment

    def drawn(self, keys: PRNGKeyArray) -> tuple[Particle, Array]:
        """Particles from the model, and the log-weights that y gives them."""
        dynamics = self.dynamics
        out = dynamics.each(
            lambda key, x: dynamics.draw(key, self._origin(x), self.now), keys, self.survivors
        )
        return self.with_slopes(*out, dynamics.is_discrete(self._origin(self.survivors)), True)

    def with_slopes(
        self, particles: Particle, evidence: Array, is_discrete: bool, from_model: bool
    ) -> tuple[Particle, Array]:
        """The same values, with the derivatives of the better form."""
        if is_discrete:
            frozen = lax.stop_gradient(particles)
            slope = self._slope(frozen, from_model)[0]
            return frozen, lax.stop_gradient(evidence) + zero_with_slope(slope)
        if self.survivors is None:
            return particles, evidence
        return _only_for_slopes(lambda own: self._either(*own, from_model), (particles, evidence))

    def _either(
        self, particles: Particle, evidence: Array, from_model: bool
    ) -> tuple[Particle, Array]:
        frozen = lax.stop_gradient(particles)
        usable = self._each(self.dynamics.has_density, frozen, self.survivors)
        if usable is False:
            return particles, evidence
        slope, overlap = self._slope(frozen, from_model)
        chosen = jnp.all(usable) & (overlap > _LEAST_OVERLAP)
        particles, evidence = jax.tree.map(
            lambda x: _frozen_if(chosen, x) if eqx.is_inexact_array(x) else x, (particles, evidence)
        )
        return particles, evidence + zero_with_slope(jnp.where(chosen, slope, 0))

    def _slope(self, particles: Particle, from_model: bool) -> tuple[Array, Array | float]:
        """Fisher's term for each weight, and the overlap.

        Each particle averages over its own origin and a partner's, by the chance that it came from
        either. Along its own line alone, the variance would grow with the square of the time.
        """
        slope, overlap = self._each(self.dynamics.log_density, particles, self.survivors), 0.0
        if self.survivors is not None:
            size = len(self.prior)
            shift = (self.now.y.index * 0.618034 % 1 * size).astype(jnp.int32)
            others, prior = jax.tree.map(
                lambda x: jnp.roll(x[::-1], shift, axis=0), (self.survivors, self.prior)
            )
            other = prior + self._each(self.dynamics.log_density, particles, others)
            shares, total = normalise(jnp.stack([self.prior + slope, other]), axis=0)
            slope, overlap = total - self.prior, lax.stop_gradient(shares[1].mean())
        moves = (
            self._each(self.dynamics.log_move, particles, self.survivors) if from_model else None
        )
        if moves is not None:  # their mean derivative is zero, but for a constant that was left out
            slope -= lax.stop_gradient(normalise(self.prior)[0]) @ moves
        return slope, overlap

    def _each(self, fn: Callable[..., Out], particles: Particle, origins: Particle | None) -> Out:
        each = eqx.filter_vmap(lambda new, x: fn(new, self._origin(x), self.now))
        return each(particles, origins)

    def _origin(self, x: Particle | None) -> Origin | None:
        return None if x is None else Origin(x, self.before)


def _only_for_slopes(fn: Callable[[Out], Out], values: Out) -> Out:
    """`fn(values)`, which equals `values`. A program that takes no derivative holds none of its work."""
    flat, structure = jax.tree.flatten(values)
    program = Program.of(jax.make_jaxpr(fn)(values))
    if program.jaxpr.outvars == program.jaxpr.invars:
        return values
    out = unless_differentiated(
        lambda given: given[1],
        lambda given: program._replace(consts=given[0])(*given[1]),
        (list(program.consts), flat),
    )
    return structure.unflatten(out)


@jax.custom_jvp
def _frozen_if(flag: Bool[Array, ""], x: Array) -> Array:
    return x


@_frozen_if.defjvp
def _unless(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _frozen_if(*primals), jnp.where(primals[0], 0, tangents[1])


def can_jump(sample: Callable[[PRNGKeyArray], PyTree], key: PRNGKeyArray) -> bool:
    """Whether a draw is discrete, with odds that depend on what the sampler closes over."""
    return bool(_jumps(Program.of(jax.make_jaxpr(sample)(key)), False))


def has_moving_edge(log_density: Callable[[PyTree], Array], x: PyTree) -> bool:
    """Whether its support may move with the parameters, where Fisher's identity does not hold."""
    return bool(_jumps(Program.of(jax.make_jaxpr(log_density)(x)), True))


def pathwise(
    name: str, remedy: str, sample: Callable[[PRNGKeyArray], PyTree], key: PRNGKeyArray
) -> PyTree:
    """`sample(key)`, which refuses a derivative in any value that can make it jump."""
    traced, shapes = jax.make_jaxpr(sample, return_shape=True)(key)
    program = Program.of(traced)
    jumps = _jumps(program, False)

    def refuse() -> NoReturn:
        raise DiscreteDraw(
            f"{name} makes a discrete draw whose odds depend on the parameters, so a gradient through "
            f"it would be wrong. Fit with method=tm.IF2(), which needs no gradient, or {remedy}. If the "
            "draw does not depend on them, wrap its odds in jax.lax.stop_gradient"
        )

    fixed = jax.custom_jvp(lambda x: x)
    fixed.defjvp(
        lambda x, t: (fixed(*x), t[0]) if isinstance(t[0], SymbolicZero) else refuse(),
        symbolic_zeros=True,
    )
    consts = [fixed(x) if i in jumps else x for i, x in enumerate(program.consts)]
    return jax.tree.structure(shapes).unflatten(
        map(jnp.asarray, program._replace(consts=consts)(key))
    )


def _jumps(program: Program, strict: bool) -> set[int]:
    found = jumps_of(program, [True] * len(program.jaxpr.invars), strict)
    return {i for i in found if isinstance(program.consts[i], Tracer)}
