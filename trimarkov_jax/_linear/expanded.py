"""The matrices of a `Described` model for one series, as the methods run them."""

from collections import OrderedDict
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._numerics.gaussian import Gaussian
from .._pytrees.parameters import parameter
from .structure import Structured


class Span(NamedTuple):
    """The states of one component. The observation noise is a component that has none."""

    name: str
    start: int
    stop: int
    is_noise: bool = False


class Share(NamedTuple):
    """The law of what one component adds to y."""

    mean: Float[Array, "*T 1"]
    cov: Float[Array, "*T 1 1"]

    def given(self, y: Array, signal: Gaussian) -> "Share":
        return self


class NoiseShare(Share):
    """That of the observation noise before y is seen."""

    def given(self, y: Array, signal: Gaussian) -> Share:
        missing = jnp.isnan(y)
        rest = jnp.where(missing, 0, y) - signal.mean
        return Share(
            jnp.where(missing, self.mean, rest), jnp.where(missing[..., None], self.cov, signal.cov)
        )


class Expanded(Structured):
    """Inputs are part of its matrices. `component_offsets` sum to the observation's offset."""

    component_offsets: Float[Array, " c"] | None = parameter("c", default=None)
    spans: tuple[Span, ...] = eqx.field(static=True, default=())

    def readers(self) -> tuple[Float[Array, "c nx"], Float[Array, " c"]]:
        """The matrix and the offset that give each component from the state, at one step."""
        index = np.arange(self.state_dim)
        own = np.array([(span.start <= index) & (index < span.stop) for span in self.spans])
        matrix = jnp.where(own, self.observation, 0)
        offsets = self.component_offsets
        return matrix, jnp.zeros_like(matrix[:, 0]) if offsets is None else offsets

    def shares(self, law: Gaussian) -> OrderedDict[str, Share]:
        """From the joint law of what the `readers` give."""
        return OrderedDict(
            (
                span.name,
                NoiseShare(law.mean[i, None], self.observation_cov)
                if span.is_noise
                else Share(law.mean[i, None], law.cov[i, i, None, None]),
            )
            for i, span in enumerate(self.spans)
        )
