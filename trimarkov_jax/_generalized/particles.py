"""How a generalized model is sampled, one particle at a time."""

import jax
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._nonlinear.dynamics import GaussianDynamics
from .._numerics.gaussian import Gaussian
from .._particle.dynamics import Moment, Origin, dynamics_of
from .families import log_densities
from .model import Generalized


class GeneralizedDynamics(GaussianDynamics):
    def __init__(self, model: Generalized) -> None:
        super().__init__(model.linear_model)

    def _law(self, origin: Origin | None, now: Moment) -> Gaussian:
        inner = None if origin is None else Origin(origin.particle, _linear(origin.step))
        return super()._law(inner, _linear(now))

    def _seen(self, x: Array, now: Moment) -> Gaussian:
        return super()._seen(x, _linear(now))

    def _weight(self, x: Array, now: Moment) -> Array:
        return log_densities(now.model._law(now.y.input), now.y, self._seen(x, now).mean).sum()

    def simulate(
        self, key: PRNGKeyArray, origin: Origin | None, now: Moment
    ) -> tuple[Array, Array]:
        for_x, for_y = jax.random.split(key)
        x = super().simulate(for_x, origin, now)[0]
        return x, now.model._law(now.y.input).draw(for_y, self._seen(x, now).mean)

    def lookahead(self, key: PRNGKeyArray, origin: Origin, now: Moment) -> Float[Array, ""]:
        return self._weight(self._law(origin, now).mean, now)


def _linear(step: Moment) -> Moment:
    return Moment(step.model.linear_model, step.y)


dynamics_of.register(Generalized, GeneralizedDynamics)
