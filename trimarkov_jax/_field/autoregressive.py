"""Fields of order (p, q), and their first-order form (Theorem 3 of the paper)."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._engine import package_settings
from .._pytrees import checks
from .._pytrees.parameters import Parameter, SiteVarying, parameter, unchecked, values_of
from .._pytrees.precision import in_own_type
from .model import Boundary, Field, MarkovField, same_product
from .sites import shifted


class AutoregressiveField(Field):
    """A field of order (p, q), whose observation may span a window.

        X[m,n] = Σ Fh[i] X[m-i,n] + Σ Fv[j] X[m,n-j] - ΣΣ Fh[i] Fv[j] X[m-i,n-j] + B[m,n]
        Y[m,n] = ΣΣ H[i,j] X[m-i,n-j] + W[m,n]

    Args:
        horizontal: Fh[1] to Fh[p], of shape (p, nx, nx); for a scalar field, p numbers.
        vertical: Fv[1] to Fv[q]. Each commutes with every Fh[i].
        innovation_cov: the covariance of B.
        observation: H, of shape (a, b, ny, nx) for a window of a × b sites. A matrix or a number is a
            window of one site.
        observation_cov: the covariance of W.
        mean: the mean of X.
        boundary: as for `MarkovField`.

    Any parameter may be `SiteVarying`. The product is then `Fh[i](m,n) Fv[j](m-i,n)`, which must
    equal `Fv[j](m,n) Fh[i](m,n-j)`.
    """

    horizontal: Float[Array, "*batch p nx nx"] = parameter("p", "nx", "nx")
    vertical: Float[Array, "*batch q nx nx"] = parameter("q", "nx", "nx")
    innovation_cov: Float[Array, "*batch nx nx"] = parameter("nx", "nx", kind="cov")
    observation: Float[Array, "*batch a b ny nx"] = parameter("a", "b", "ny", "nx")
    observation_cov: Float[Array, "*batch ny ny"] = parameter("ny", "ny", kind="cov")
    mean: Float[Array, "*batch nx"] | None = parameter("nx", default=None)
    boundary: Boundary = eqx.field(static=True, default="zero")

    def __init__(
        self,
        horizontal: Parameter,
        vertical: Parameter,
        innovation_cov: Parameter,
        observation: Parameter,
        observation_cov: Parameter,
        *,
        mean: Parameter | None = None,
        boundary: Boundary = "zero",
    ) -> None:
        given: dict[str, Parameter | None] = {
            "horizontal": horizontal,
            "vertical": vertical,
            "mean": mean,
        }
        for name, own in (("horizontal", horizontal), ("vertical", vertical)):
            varies = isinstance(own, SiteVarying)
            if (lags := checks.as_numbers(name, values_of(own))).ndim == 1 + 2 * varies:
                given[name] = (
                    SiteVarying(lags[..., None, None]) if varies else lags[..., None, None]
                )
        if not isinstance(observation, SiteVarying):
            matrix = checks.as_numbers("observation", values_of(observation))
            observation = matrix[None, None] if matrix.ndim == 2 else observation
        self._assign(
            innovation_cov=innovation_cov,
            observation=observation,
            observation_cov=observation_cov,
            **given,
        )
        self._check_law(boundary)

    @property
    def _reach(self) -> tuple[int, int]:
        a, b = values_of(self.observation).shape[-4:-2]
        p, q = (values_of(lags).shape[-3] for lags in (self.horizontal, self.vertical))
        return max(p, a) - 1, max(q, b) - 1

    @in_own_type
    @package_settings()
    def markov_form(self) -> MarkovField:
        """The first-order field of the stacked values X[m-i, n-j], with i running fastest."""
        p, q, size = *(reach + 1 for reach in self._reach), self.state_dim
        dtype, whole = values_of(self.horizontal).dtype, p * q * size
        by_site = self._by_site()

        def spread(pattern: str, lags: Array, axis: int) -> Array | SiteVarying:
            """A copy for each line of the stack, with the coefficients of that line."""
            order, copies = ((p, q), (q, p))[axis]
            lags = lags if by_site is None else by_site[axis]
            lines = [
                lags if by_site is None else _earlier(lags, k, -4 - axis) for k in range(copies)
            ]
            blocks = _companion(jnp.stack(lines, axis=-4), order)
            full = jnp.einsum(pattern, blocks, jnp.eye(copies, dtype=dtype), precision="highest")
            full = full.reshape(*lags.shape[:-3], whole, whole)
            return full if by_site is None else SiteVarying(full)

        def stacked(mean: Array) -> Array:
            if not isinstance(self.mean, SiteVarying):
                return jnp.tile(mean, p * q)
            lags = ((i, j) for j in range(q) for i in range(p))
            return jnp.concatenate([_earlier(_earlier(mean, i, -3), j, -2) for i, j in lags], -1)

        def window(h: Array) -> Array:
            h = _padded(h, p, q, h.shape[-2], size)
            return jnp.einsum("...ijyx->...yjix", h).reshape(*h.shape[:-4], -1, whole)

        return unchecked(
            MarkovField,
            horizontal=spread("...jiakb,jl->...jialkb", self.horizontal, 0),
            vertical=spread("...ijalb,ik->...jialkb", self.vertical, 1),
            innovation_cov=_inside(lambda x: _padded(x, whole, whole), self.innovation_cov),
            observation=_inside(window, self.observation),
            observation_cov=self.observation_cov,
            mean=None if self.mean is None else _inside(stacked, self.mean),
            boundary=self.boundary,
        )

    def _stack(self, x: Array) -> Array:
        p, q = (reach + 1 for reach in self._reach)
        return jnp.concatenate(
            [shifted(shifted(x, 0, i), 1, j) for j in range(q) for i in range(p)], -1
        )

    def _by_site(self) -> tuple[Array, Array] | None:
        """If either varies, both on one grid, with zero for a lag that reaches outside it."""
        given = (self.horizontal, self.vertical)
        if not (grids := [x.values.shape[-5:-3] for x in given if isinstance(x, SiteVarying)]):
            return None
        grid = np.min(grids, axis=0)

        def on_grid(x: Array | SiteVarying, index: np.ndarray) -> Array:
            own = (
                x.values[..., : grid[0], : grid[1], :, :, :]
                if isinstance(x, SiteVarying)
                else x[..., None, None, :, :, :]
            )
            return own * (np.arange(own.shape[-3]) < index[..., None])[..., None, None]

        rows, columns = np.indices(grid)
        return on_grid(self.horizontal, rows), on_grid(self.vertical, columns)

    def _commutes(self) -> Array:
        if (by_site := self._by_site()) is None:
            h, v = self.horizontal[..., None, :, :], self.vertical[..., None, :, :, :]
            return same_product(h, v, v, h)
        h, v = by_site
        above = jnp.stack([_earlier(v, i + 1, -5) for i in range(h.shape[-3])], axis=-4)
        before = jnp.stack([_earlier(h, j + 1, -4) for j in range(v.shape[-3])], axis=-3)
        return same_product(h[..., None, :, :], above, v[..., None, :, :, :], before)


def _earlier(x: Array, by: int, axis: int) -> Array:
    """The value so many sites before along a grid axis, or that of the first."""
    return jnp.take(x, np.maximum(np.arange(x.shape[axis]) - by, 0), axis)


def _companion(
    lags: Float[Array, "*batch p nx nx"], order: int
) -> Float[Array, "*batch P nx P nx"]:
    size = lags.shape[-1]
    shift = jnp.eye(order * size, k=-size, dtype=lags.dtype).reshape(order, size, order, size)
    return shift + _padded(jnp.swapaxes(lags, -3, -2)[..., None, :, :, :], *shift.shape)


def _padded(x: Array, *shape: int) -> Array:
    """`x` with zeros added, up to these sizes of its last axes."""
    full = (*x.shape[: -len(shape)], *shape)
    return jnp.pad(x, [(0, new - old) for new, old in zip(full, x.shape, strict=True)])


def _inside(fn: Callable[[Array], Array], value: Array | SiteVarying) -> Array | SiteVarying:
    return SiteVarying(fn(value.values)) if isinstance(value, SiteVarying) else fn(value)
