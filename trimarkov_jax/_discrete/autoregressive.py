"""Observations that depend on the regime and on their own last few values."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from .._contracts.series import Observation
from .._numerics.algebra import root
from .._numerics.control import each, rarely
from .._numerics.gaussian import Affine, Gaussian, collapse, log_density, predict, update
from .._numerics.weights import row
from .._pytrees.parameters import Parameter, TimeVarying, changed, parameter, unchecked, values_of
from .emissions import Emission, Emitted, check_invertible, gaussian_log_density

_MAX_HISTORIES = 4096


class Lags(NamedTuple):
    """The last p observations, newest first, as a Gaussian for each regime."""

    values: Gaussian
    run: Int[Array, ""]
    """The number of complete observations in a row, up to p."""
    started: Array
    """Whether there have ever been p of them."""


class AutoregressiveEmission(Emission):
    """y[t] = offset[r] + Σ coefficients[r, k] @ y[t-1-k] + N(0, cov[r]), for k < p.

    The shapes are (K, p, ny, ny), (K, ny, ny) and (K, ny). The likelihood is conditional on the
    first p consecutive observations; `simulate` starts from zeros. A later missing value is carried
    as one Gaussian for each regime, which is exact for forecasts and for one regime, and otherwise
    approximate for the p steps that follow it.
    """

    coefficients: Float[Array, "*batch K p ny ny"] = parameter("K", "p", "ny", "ny")
    cov: Float[Array, "*batch K ny ny"] = parameter("K", "ny", "ny", kind="cov")
    offset: Float[Array, "*batch K ny"] | None = parameter("K", "ny", default=None)

    def __init__(
        self, coefficients: Parameter, cov: Parameter, offset: Parameter | None = None
    ) -> None:
        self._assign(coefficients=coefficients, cov=cov, offset=offset)
        self._check_shapes()
        check_invertible("cov", self.cov)

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        raise ValueError("an autoregressive density depends on the past: use tm.filter")

    @property
    def _order(self) -> int:
        return values_of(self.coefficients).shape[-3]

    def _laws(self) -> Affine:
        count, order, size, _ = self.coefficients.shape
        matrix = self.coefficients.swapaxes(1, 2).reshape(count, size, order * size)
        return Affine(
            matrix, jnp.zeros_like(self.cov[:, 0]) if self.offset is None else self.offset, self.cov
        )

    def _shifted(self, effect: Array) -> Self:
        return changed(self, offset=effect if self.offset is None else self.offset + effect)

    def _start(self) -> Lags:
        zero = jnp.zeros_like(self._laws().matrix[:, 0])
        return Lags(Gaussian(zero, zero[..., None] * zero[:, None]), jnp.int32(0), jnp.array(False))

    def _observe(self, memory: Lags, y: Observation) -> Emitted:
        laws, lags = self._laws(), memory.values
        count, size, width = laws.matrix.shape
        expected = each(predict)(lags, laws)

        def with_gaps(lags: Gaussian, law: Affine) -> tuple[Array, Gaussian]:
            matrix = jnp.vstack([law.matrix, jnp.eye(width, dtype=law.cov.dtype)])
            joint = predict(
                lags, Affine(matrix, jnp.pad(law.offset, (0, width)), jnp.pad(law.cov, (0, width)))
            )
            read = Affine(
                jnp.eye(size, size + width, dtype=law.cov.dtype), 0 * law.offset, 0 * law.cov
            )
            posterior, innovation = update(joint, read, y.value, y.observed)
            newest = Gaussian(posterior.mean[:width], posterior.cov[:width, :width])
            return log_density(innovation), newest

        shifted = jnp.hstack([jnp.broadcast_to(y.value, (count, size)), lags.mean])[:, :width]
        density = gaussian_log_density(y.value - expected.mean, laws.cov, y.observed)
        known = (memory.run == self._order) & y.observed.all()
        usual = (density, Gaussian(shifted, jnp.zeros_like(lags.cov)))
        density, lags = rarely(memory.started & ~known, lambda: each(with_gaps)(lags, laws), usual)
        run = jnp.where(y.observed.all(), jnp.minimum(memory.run + 1, self._order), 0)
        following = Lags(lags, run, memory.started | (run == self._order))
        return Emitted(jnp.where(memory.started, density, 0), expected, following)

    def _mix(self, memory: Lags, weights: Callable[[], Array]) -> Lags:
        lags = memory.values
        mixed = rarely(
            memory.run < self._order, lambda: each(collapse, (1, None))(weights(), lags), lags
        )
        return memory._replace(values=mixed)

    def _draw(self, memory: Lags, key: PRNGKeyArray, regime: Array, u: Array | None) -> Array:
        laws = self._laws()
        white = jax.random.normal(key, laws.offset.shape[1:], laws.cov.dtype)
        return row(
            laws.matrix @ memory.values.mean[0] + laws.offset + jax.vmap(root)(laws.cov) @ white,
            regime,
        )


class HamiltonEmission(Emission):
    """An autoregression about a mean that switches, so that a change of regime acts at once.

        y[t] - mean[r[t]] = Σ coefficients[r[t], k] @ (y[t-1-k] - mean[r[t-1-k]]) + N(0, cov[r[t]])

    The shapes are (K, ny), (K, p, ny, ny) and (K, ny, ny). The filter follows the last p + 1 regimes,
    so a step costs K to that power. The start and gaps are as in `AutoregressiveEmission`.
    """

    mean: Float[Array, "*batch K ny"] = parameter("K", "ny")
    coefficients: Float[Array, "*batch K p ny ny"] = parameter("K", "p", "ny", "ny")
    cov: Float[Array, "*batch K ny ny"] = parameter("K", "ny", "ny", kind="cov")

    def __init__(self, mean: Parameter, coefficients: Parameter, cov: Parameter) -> None:
        self._assign(mean=mean, coefficients=coefficients, cov=cov)
        self._check_shapes()
        check_invertible("cov", self.cov)
        if isinstance(mean, TimeVarying):
            raise ValueError("mean cannot be TimeVarying: each step needs its earlier values too")
        if (size := self._sizes["K"] ** (self._order + 1)) > _MAX_HISTORIES:
            raise ValueError(
                f"coefficients has {self._order} lags, which make {size:,} histories of regimes, over "
                f"the limit of {_MAX_HISTORIES:,}"
            )

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        raise ValueError("an autoregressive density depends on the past: use tm.filter")

    @property
    def _order(self) -> int:
        return values_of(self.coefficients).shape[-3]

    @property
    def _has_memory(self) -> bool:
        return True

    def _offsets(self, count: int) -> Float[Array, "S ny"]:
        """For each history of regimes, oldest first."""
        own = self._for_regimes(count)
        offset = own.mean[None]
        for k in range(self._order):
            effect = jnp.einsum("jab,ib->ija", own.coefficients[:, k], own.mean)
            offset = (offset - effect[:, None]).reshape(-1, *own.mean.shape)
        return offset.reshape(-1, own.mean.shape[1])

    def _by_history(self, count: int) -> AutoregressiveEmission:
        own = self._taken(np.arange(count ** (self._order + 1)) % count)
        return unchecked(
            AutoregressiveEmission,
            coefficients=own.coefficients,
            cov=own.cov,
            offset=self._offsets(count),
        )
