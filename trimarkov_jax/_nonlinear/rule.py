"""The two halves of a step of any Gaussian approximation.

A rule replaces a function by an affine law near a Gaussian. The Kalman steps do the rest.
"""

import abc
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._contracts.method import Factorable
from .._contracts.series import Observation
from .._numerics.algebra import diagonal
from .._numerics.angles import wrap
from .._numerics.gaussian import Affine, Gaussian, Innovation, update
from .conditional import Conditional, Law

Out = TypeVar("Out")


class Rule(Factorable):
    @abc.abstractmethod
    def _linearise(self, law: Law, around: Gaussian, angles: tuple[int, ...]) -> Affine:
        """`angles` are those of the output."""

    def _rounds(self) -> int:
        return 1

    def _measured(
        self,
        model: Conditional,
        prior: Gaussian,
        u: Array | None,
        condition: Callable[[Affine, Gaussian], tuple[Gaussian, Out]],
    ) -> tuple[Gaussian, Out]:
        """`condition(measure, around)`, linearised around the prior and then around each posterior."""

        def once(around: Gaussian) -> tuple[Gaussian, Out]:
            measure = self._linearise(lambda x: model._seen(x, u), around, model._angles[1])
            return condition(measure, around)

        rounds = self._rounds() - 1
        return once(
            jax.lax.fori_loop(0, rounds, lambda _, near: once(near)[0], prior) if rounds else prior
        )

    def _observe(
        self, model: Conditional, prior: Gaussian, y: Observation
    ) -> tuple[Gaussian, Innovation]:
        def condition(measure: Affine, around: Gaussian) -> tuple[Gaussian, Innovation]:
            value = wrap(y.value, model._angles[1], measure.matrix @ around.mean + measure.offset)
            # The offset is the difference of two terms, whose rounding must not hide the noise.
            terms, noise = abs(measure.matrix) @ abs(around.mean), diagonal(measure.cov)
            rounded = (noise > 0) & ((100 * jnp.finfo(noise.dtype).eps * terms) ** 2 > noise)
            value = jnp.where(y.observed & rounded & (terms > 1e3 * abs(value)), jnp.nan, value)
            return update(prior, measure, value, y.observed, shocks_of(model, prior, y))

        return self._measured(model, prior, y.input, condition)

    def _onward(self, model: Conditional, filtered: Gaussian, y: Observation) -> Affine:
        move, angles = model._move_near(self._linearise, filtered, y), model._angles[0]
        mean = move.matrix @ filtered.mean + move.offset
        return move._replace(offset=move.offset + wrap(mean, angles) - mean) if angles else move


def shocks_of(model: Conditional, prior: Gaussian, y: Observation) -> Affine:
    """The noise of a move, beside which `update` judges its rounding."""
    return Affine(0 * prior.cov, prior.mean, model._move_cov(prior.mean, y.input))
