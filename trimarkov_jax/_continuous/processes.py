"""The ready-made processes of `LinearSDE`, which describes their arguments."""

import math
from collections.abc import Callable
from typing import Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.estimates import present
from .._linear.described import Matrices, Start
from .._linear.sample import Sample, autocorrelations, mean_of
from .._numerics.patched import Patched
from .._pytrees import checks
from .._pytrees.parameters import Parameter, parameter, values_of
from .exponential import exact_step
from .model import Continuous

_MAX_DERIVATIVES = 5


class Process(Continuous):
    """One whose values may be left out."""

    @classmethod
    def of(cls, *arguments: Parameter | None) -> Self:
        """The constructor, which takes any numbers although its fields are arrays."""
        return cast(Callable[..., Self], cls)(*arguments)

    def __post_init__(self) -> None:
        self._assign_own()

    @property
    def observation_dim(self) -> int:
        """The number of entries of y."""
        return 1

    def _left_out(self) -> list[str]:
        fields = self.__dataclass_fields__.items()
        return [
            name
            for name, x in fields
            if x.metadata.get("kind", "fixed") != "fixed" and getattr(self, name) is None
        ]


class IntegratedWiener(Process):
    """The derivative of this `order` is Brownian motion."""

    order: int = eqx.field(static=True)
    dimensions: int | None = eqx.field(static=True, default=None)
    variance: Float[Array, "*batch n"] | None = parameter("n", kind="variance", default=None)
    noise_variance: Float[Array, "*batch m"] | None = parameter("m", kind="variance", default=None)

    def __post_init__(self) -> None:
        Process.__post_init__(self)
        given = {"variance": self.variance, "noise_variance": self.noise_variance}
        sizes = {name: values_of(x).shape[-1] for name, x in given.items() if x is not None}
        self.order = checks.as_count("order", self.order, 0)
        self.dimensions = checks.as_count(
            "dimensions",
            max(sizes.values(), default=1) if self.dimensions is None else self.dimensions,
        )
        for name, size in sizes.items():
            if size not in (1, self.dimensions):
                raise ValueError(
                    f"{name} must be one number or {self.dimensions}, one for each dimension, not {size}"
                )

    @property
    def observation_dim(self) -> int:
        return present(self.dimensions)

    def _over(self, time: Float[Array, ""], u: Array | None) -> Matrices:
        count, size = self.observation_dim, self.order + 1
        variance, noise = (
            jnp.broadcast_to(present(x), count) for x in (self.variance, self.noise_variance)
        )
        terms = [time**k / math.factorial(k) for k in range(size)]
        entries = np.ndindex(size, count, size, count)

        def move(i: int, j: int) -> Array | int:
            return terms[j - i] if j > i else int(i == j)

        def shocks(i: int, j: int) -> Array:
            return time * terms[-1 - i] * terms[-1 - j] / (2 * size - 1 - i - j) * variance

        transition = [move(i, j) if d == e else 0 for i, d, j, e in entries]
        cov = jnp.block([[jnp.diag(shocks(i, j)) for j in range(size)] for i in range(size)])
        total = size * count
        return Matrices(
            Patched.of(transition).reshape(total, total),
            Patched.of(cov),
            Patched(np.eye(count, total)),
            Patched.diagonal(noise),
            Patched(np.zeros(total)),
            Patched(np.zeros((total, total))),
            (True,) * total,
        )

    def _starts(self, sample: Sample) -> dict[str, Start]:
        rough = sample._replace(lags=(1,) * (self.order + 1)).variance
        step = np.asarray(sample.time_step)[..., None]
        return {
            "variance": Start(0.1 * rough / step ** (2 * self.order + 1)),
            "noise_variance": Start(0.1 * rough),
        }


class OrnsteinUhlenbeck(Process):
    rate: Float[Array, "*batch"] | None = parameter(kind="rate", default=None)
    variance: Float[Array, "*batch"] | None = parameter(kind="variance", default=None)
    noise_variance: Float[Array, "*batch"] | None = parameter(kind="variance", default=None)
    mean: Float[Array, "*batch"] | None = parameter(default=None)

    def _over(self, time: Float[Array, ""], u: Array | None) -> Matrices:
        decay = -present(self.rate) * time
        variance = present(self.variance)
        mean = present(self.mean)
        entries = (jnp.exp(decay), -variance * jnp.expm1(2 * decay), 1, self.noise_variance)
        return Matrices(
            *(Patched.of([[x]]) for x in entries),
            initial_mean=Patched.of([mean]),
            initial_cov=Patched.of([[variance]]),
            diffuse=(False,),
            transition_offset=Patched.of([-mean * jnp.expm1(decay)]),
        )

    def _starts(self, sample: Sample) -> dict[str, Start]:
        starts, memory = _stationary_starts(sample)
        return starts | {"rate": Start(1 / memory)}


class Matern(Process):
    """In its own time, x obeys (1 + d/dt) ** (smoothness + 1/2) x = white noise."""

    smoothness: float = eqx.field(static=True)
    length_scale: Float[Array, "*batch"] | None = parameter(kind="rate", default=None)
    variance: Float[Array, "*batch"] | None = parameter(kind="variance", default=None)
    noise_variance: Float[Array, "*batch"] | None = parameter(kind="variance", default=None)
    mean: Float[Array, "*batch"] | None = parameter(default=None)

    def __post_init__(self) -> None:
        if self.smoothness not in [k + 0.5 for k in range(_MAX_DERIVATIVES + 1)]:
            raise ValueError(
                f"smoothness must be 0.5, 1.5, 2.5, ... up to {_MAX_DERIVATIVES}.5, not {self.smoothness!r}"
            )
        self.smoothness = float(self.smoothness)
        Process.__post_init__(self)

    def _over(self, time: Float[Array, ""], u: Array | None) -> Matrices:
        variance = present(self.variance)
        (drift, diffusion, cov) = _unit_matern(int(self.smoothness) + 1)
        own = time * math.sqrt(2 * self.smoothness) / present(self.length_scale)
        # Past this the process has forgotten its start, to the last digit.
        step = exact_step(
            jnp.asarray(drift, own.dtype), jnp.asarray(diffusion, own.dtype), jnp.minimum(own, 100)
        )
        mean = present(self.mean) * np.eye(len(drift), dtype=variance.dtype)[0]
        return Matrices(
            Patched.of(step.transition),
            Patched.of(variance * step.cov),
            Patched(np.eye(1, len(drift))),
            Patched.of([[self.noise_variance]]),
            Patched.of(mean),
            Patched.of(variance * cov.astype(variance.dtype)),
            (False,) * len(drift),
            Patched.of(-step.change @ mean),
        )

    def _starts(self, sample: Sample) -> dict[str, Start]:
        starts, memory = _stationary_starts(sample)
        return starts | {"length_scale": Start(memory)}


def _unit_matern(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The drift, the diffusion and the stationary covariance, for a variance of one."""
    drift, identity = np.eye(size, k=1), np.eye(size)
    drift[-1] = [-math.comb(size, k) for k in range(size)]
    diffusion = np.diag(identity[-1])
    cov = np.linalg.solve(np.kron(drift, identity) + np.kron(identity, drift), -diffusion.ravel())
    return drift, diffusion / cov[0], cov.reshape(size, size) / cov[0]


def _stationary_starts(sample: Sample) -> tuple[dict[str, Start], np.ndarray]:
    """Also gives the time over which the data lose half of their correlation."""
    variance, rough = sample.variance[..., 0], sample._replace(lags=(1,)).variance[..., 0]
    correlations = autocorrelations(sample.y[..., 0], max(sample.y.shape[-2] // 2, 2))
    steps = 1 + (correlations[..., 1:] <= 0.5 * correlations[..., 1:2]).argmax(axis=-1)
    starts = {
        "variance": Start(variance),
        "noise_variance": Start(rough / 4),
        "mean": Start(mean_of(sample.y)[..., 0], np.sqrt(variance)),
    }
    return starts, steps * np.asarray(sample.time_step)
