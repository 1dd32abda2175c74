"""Long-memory noise, by the Durbin-Levinson recursion. See Abbassi's thesis (2012), §2.4."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from .._contracts.model import Extent
from .._contracts.noise import Noise, first_values
from .._contracts.series import Observation
from .._numerics.control import each
from .._numerics.gaussian import LOG_2PI, Gaussian, collapse
from .._numerics.weights import row
from .._pytrees import checks
from .._pytrees.parameters import Parameter, TimeVarying, changed, parameter
from .emissions import Emission, Emitted

_MAX_GAPS = 2048


class Predictor(NamedTuple):
    """For each regime, the best linear predictor from the last `order` values, newest first."""

    weights: Float[Array, "K W"]
    mirrored: Float[Array, "K W"]
    """The same `order` weights, oldest first."""
    error: Float[Array, " K"]
    """Its error variance, relative to the variance of the process."""
    order: Int[Array, ""]


class Past(NamedTuple):
    """The last W values, with zero where missing, and the law of the missing ones in each regime."""

    predictor: Predictor
    values: Float[Array, " W"]
    missing: Gaussian
    ages: Int[Array, " G"]
    spoilt: Int[Array, ""]
    """For how many more steps the window holds a missing value that found no slot."""


class LongMemoryEmission(Emission):
    """Scalar observations with a slowly decaying memory.

    Given regime r, y[t] follows the past as in a stationary Gaussian process of mean `mean[r]` and
    covariance `variance[r] * (n + 1) ** -decay[r]` at lag n. It takes O(T²) time and O(T) memory.

    Args:
        mean: shape (K,).
        variance: shape (K,).
        decay: shape (K,); the memory is long for a decay of at most 1.
        truncation: predict from this many past values only, which makes the time linear. A stream
            needs it.
        gaps: room for this many missing values in the window. The verbs count them in concrete
            data; under `jit` and in a stream, give it. Each is carried as one Gaussian for each
            regime: exact for forecasts and for one regime, approximate otherwise.
    """

    _can_be_padded: ClassVar[bool] = False  # its buffers are as long as the data
    mean: Float[Array, "*batch K"] = parameter("K")
    variance: Float[Array, "*batch K"] = parameter("K", kind="positive")
    decay: Float[Array, "*batch K"] = parameter("K", kind="positive")
    truncation: int | None = eqx.field(static=True, default=None)
    gaps: int = eqx.field(static=True, default=0)

    def __init__(
        self,
        mean: Parameter,
        variance: Parameter,
        decay: Parameter,
        *,
        truncation: int | None = None,
        gaps: int = 0,
    ) -> None:
        self._assign(mean=mean, variance=variance, decay=decay)
        if isinstance(decay, TimeVarying):
            raise ValueError(
                "decay cannot be TimeVarying: the predictor is built up over the steps"
            )
        self.truncation = None if truncation is None else checks.as_count("truncation", truncation)
        self.gaps = checks.as_count("gaps", gaps, 0)

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        raise ValueError("a long-memory density depends on the past: use tm.filter")

    @property
    def _sizes(self) -> dict[str, int]:
        return super()._sizes | {"ny": 1}

    def _sized(self, extent: Extent) -> Self:
        steps, gaps = extent.steps, extent.gaps
        if steps is None and self.truncation is None:
            raise ValueError("truncation is required in a stream: the exact memory has no bound")
        window = min(size for size in (steps, self.truncation) if size is not None)
        needed = min(gaps(), window)
        if needed > max(self.gaps, _MAX_GAPS):
            raise ValueError(
                f"y has {needed} missing or forecast steps in one series, and long memory carries "
                f"{_MAX_GAPS} at most; set a truncation below that"
            )
        # Rounding up lets series with a few more gaps reuse the compiled code.
        slots = self.gaps if needed <= self.gaps else min(1 << (needed - 1).bit_length(), window)
        return changed(self, truncation=window, gaps=slots)

    def _start(self) -> Past:
        assert self.truncation is not None
        count, dtype = len(self.mean), self.mean.dtype
        none = jnp.zeros((count, self.truncation), dtype)
        missing = Gaussian(
            jnp.zeros((count, self.gaps), dtype), jnp.zeros((count, self.gaps, self.gaps), dtype)
        )
        predictor = Predictor(none, none, jnp.ones(count, dtype), jnp.int32(0))
        ages = jnp.full(self.gaps, self.truncation, jnp.int32)
        return Past(predictor, none[0], missing, ages, jnp.int32(0))

    def _expected(self, past: Past) -> tuple[Array, Array, Array]:
        """The mean and variance of y in each regime, and its covariance with the missing values."""
        weights = past.predictor.weights
        mean = self.mean + (weights * (past.values - self.mean[:, None])).sum(axis=1)
        variance = self.variance * past.predictor.error
        if not self.gaps:
            return mean, variance, past.missing.mean
        slopes = jnp.take(weights, past.ages, axis=1, fill_value=0)
        cross = (past.missing.cov * slopes[:, None]).sum(axis=2)
        spread = variance + (slopes * cross).sum(axis=1)
        return (mean + (slopes * past.missing.mean).sum(axis=1), spread, cross)

    def _observe(self, memory: Past, y: Observation) -> Emitted:
        mean, variance, cross = self._expected(memory)
        seen, window = y.observed[0], len(memory.values)
        error = y.value[0] - mean
        density = -0.5 * (LOG_2PI + jnp.log(variance) + error**2 / variance)
        missing, ages = memory.missing, jnp.minimum(memory.ages + 1, window)
        overflow = ~seen
        if self.gaps:
            gain = seen * cross / variance[:, None]
            slot = ~seen & (jnp.arange(self.gaps) == jnp.argmax(ages))
            cov = missing.cov - gain[:, :, None] * cross[:, None]
            cross = jnp.where(slot, variance[:, None], cross)
            cov = jnp.where(slot, cross[:, :, None], jnp.where(slot[:, None], cross[:, None], cov))
            missing = Gaussian(
                jnp.where(slot, mean[:, None], missing.mean + gain * error[:, None]), cov
            )
            overflow, ages = ~seen & (ages.max() < window), jnp.where(slot, 0, ages)
        spoilt = jnp.where(overflow, window, jnp.maximum(memory.spoilt - 1, 0)).astype(jnp.int32)
        values = jnp.concatenate([y.value, memory.values[:-1]])
        past = Past(self._extended(memory.predictor), values, missing, ages, spoilt)
        density, mean = (jnp.where(memory.spoilt > 0, jnp.nan, x) for x in (density, mean))
        expected = Gaussian(mean[:, None], variance[:, None, None])
        return Emitted(jnp.where(seen, density, 0), expected, past)

    def _extended(self, old: Predictor) -> Predictor:
        """One step of Durbin and Levinson, unless the window is full."""
        window = old.weights.shape[1]
        lags, growing = jnp.arange(window, dtype=jnp.int32), old.order < window
        correlation = (lags + 2).astype(self.decay.dtype) ** -self.decay[:, None]
        newest = lags == old.order
        partial = growing * ((newest - old.mirrored) * correlation).sum(axis=1) / old.error
        weights = old.weights + partial[:, None] * (newest - old.mirrored)
        mirrored = jnp.hstack(
            [partial[:, None], (old.mirrored - partial[:, None] * old.weights)[:, :-1]]
        )
        return Predictor(weights, mirrored, old.error * (1 - partial**2), old.order + growing)

    def _mix(self, memory: Past, weights: Callable[[], Array]) -> Past:
        if not self.gaps:
            return memory
        return memory._replace(missing=each(collapse, (1, None))(weights(), memory.missing))

    def _draw(self, memory: Past, key: PRNGKeyArray, regime: Array, u: Array | None) -> Array:
        mean, variance, _ = self._expected(memory)
        return row(mean + jnp.sqrt(variance) * jax.random.normal(key, (), mean.dtype), regime)[None]

    def _noise(self) -> Noise:
        return Noise.of(first_values(self)["variance"].min(axis=-1, keepdims=True))
