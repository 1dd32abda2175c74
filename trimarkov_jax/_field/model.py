"""What all fields share, and the first-order one."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Literal, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float, PRNGKeyArray

from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._contracts.series import Series
from .._engine import package_settings
from .._numerics.algebra import stationary_cov, tolerance
from .._pytrees import checks
from .._pytrees.parameters import (
    Numbers,
    Parameter,
    SiteVarying,
    Varying,
    changed,
    leaves,
    parameter,
    values_of,
)
from .._pytrees.precision import in_own_type
from .._runtime.batching import Batched, vmap_batch
from .._tables.arrays import Data, as_data
from . import sites as grid
from .image import Image, read_image
from .sites import Sites

Boundary: TypeAlias = Literal["zero", "stationary"]


class Field(Model):
    _varying: ClassVar[type[Varying]] = SiteVarying
    _series: ClassVar[type[Series]] = Image

    horizontal: eqx.AbstractVar[Array]
    vertical: eqx.AbstractVar[Array]
    innovation_cov: eqx.AbstractVar[Array]
    observation_cov: eqx.AbstractVar[Array]
    boundary: eqx.AbstractVar[Boundary]

    @abc.abstractmethod
    def markov_form(self) -> "MarkovField":
        """The first-order field whose state starts with X."""

    @abc.abstractmethod
    def _commutes(self) -> Bool[Array, "..."]: ...

    @abc.abstractmethod
    def _stack(self, x: Float[Array, "M N nx"]) -> Float[Array, "M N d"]:
        """The state of the Markov form, from a centred X that is zero at negative indices."""

    @property
    def _reach(self) -> tuple[int, int]:
        """How many earlier rows and columns the state of the Markov form holds."""
        return 0, 0

    @property
    def state_dim(self) -> int:
        """The number of entries of X at one site."""
        return values_of(self.innovation_cov).shape[-1]

    @property
    def observation_dim(self) -> int:
        """The number of entries of Y at one site."""
        return values_of(self.observation_cov).shape[-1]

    @in_own_type
    def innovations(self, x: Numbers) -> Float[Array, "*batch M N nx"]:
        """The white noise B that drives the field `x`, which is its mean at negative indices."""

        def one(field: Field, x: Array) -> Array:
            sites, size = field._sites(x.shape[:2]), field.state_dim
            return grid.whiten(sites, field._stack(x - sites.mean[..., :size]))[..., :size]

        image = jnp.asarray(read_image("x", x, self.state_dim))
        return vmap_batch(one, self, Batched(image, image.ndim - 3))

    @in_own_type
    def transition_function(
        self, site: Sequence[int], origin: Sequence[int] = (0, 0)
    ) -> Float[Array, "*batch nx nx"]:
        """The weight of the innovation at `origin` in X at `site`; both are pairs (m, n)."""
        end, start, size = _site("site", site), _site("origin", origin), self.state_dim
        if end[0] < start[0] or end[1] < start[1]:
            raise ValueError(f"origin {start} must not come after site {end} in either index")
        shape = (end[0] + 1, end[1] + 1)
        return vmap_batch(
            lambda f: grid.transition(f._sites(shape), end, start)[:size, :size], self
        )

    @in_own_type
    def covariance(
        self, site: Sequence[int], other: Sequence[int] | None = None
    ) -> Float[Array, "*batch nx nx"]:
        """Cov(X[site], X[other]); by default the variance at `site`."""
        a = _site("site", site)
        b = _site("other", site if other is None else other)
        m, n = corner = tuple(map(min, a, b))

        def one(field: Field) -> Array:
            sites = field._sites(tuple(max(pair) + 1 for pair in zip(a, b, strict=True)))
            before = Sites(*(x[: m + 1, : n + 1] for x in sites))
            shocks = grid.extend(grid.extend(sites.innovation_cov, m + 1), n + 1, 1)
            variance = grid.accumulate(before, shocks, grid.sandwich)[-1, -1]
            left, right = (grid.transition(sites, end, corner)[: field.state_dim] for end in (a, b))
            return left @ variance @ right.T

        return vmap_batch(one, self)

    @in_own_type
    def spectral_density(
        self, horizontal: ArrayLike, vertical: ArrayLike
    ) -> Complex[Array, "*both nx nx"]:
        """The density of the stationary field at angular frequencies, which broadcast.

        Cov(X[m+i, n+j], X[m, n]) is the integral over [-π, π]² of it times exp(√-1 (i ω + j ω')).
        """
        self._require_stationary("a spectral density")

        def one(field: Field) -> Array:
            sites = changed(field, boundary="zero").markov_form()
            identity = jnp.eye(sites.state_dim)
            first, second = (
                identity - matrix * jnp.exp(-1j * jnp.asarray(angle))[..., None, None]
                for matrix, angle in ((sites.horizontal, horizontal), (sites.vertical, vertical))
            )
            gain = jnp.linalg.inv(second @ first)[..., : field.state_dim, : field.state_dim]
            cov = field.innovation_cov
            return gain @ cov @ gain.conj().mT / (2 * jnp.pi) ** 2

        return vmap_batch(one, self)

    @package_settings()
    def _check_law(self, boundary: Boundary) -> None:
        self.boundary = checks.as_choice("boundary", boundary, "zero", "stationary")
        self._check_shapes()
        if checks.is_concrete(commutes := self._commutes()) and not commutes.all():
            raise ValueError(
                "horizontal and vertical do not commute: the two paths from X[m-1, n-1] to X[m, n] "
                "must give the same product, or the field is not Markov"
            )
        if boundary == "stationary":
            self._require_stationary("boundary='stationary'")

    def _require_stationary(self, purpose: str) -> None:
        for name in ("horizontal", "vertical", "innovation_cov"):
            if isinstance(getattr(self, name), SiteVarying):
                raise ValueError(f"{name} varies by site, but {purpose} needs a constant one")
        form = self.markov_form()
        for name, matrix in (("horizontal", form.horizontal), ("vertical", form.vertical)):
            if checks.is_concrete(matrix) and abs(np.linalg.eigvals(matrix)).max() >= 1:
                raise ValueError(f"{name} is not stable, which {purpose} needs")

    @package_settings()
    def _check_free(self, masks: dict[str, np.ndarray]) -> None:
        rng, moved = np.random.default_rng(0), {}
        for name in {"horizontal", "vertical"} & masks.keys():
            old: Array | SiteVarying = getattr(self, name)
            step = masks[name] * rng.normal(size=masks[name].shape)
            values = values_of(old) + step.astype(values_of(old).dtype)
            moved[name] = SiteVarying(values) if isinstance(old, SiteVarying) else values
        if (
            checks.is_concrete(commutes := changed(self, **moved)._commutes())
            and not commutes.all()
        ):
            raise ValueError(
                "free: horizontal and vertical would stop commuting; free only the 'diagonal' of "
                "diagonal matrices, or pass a function that builds commuting ones"
            )

    def _read(self, y: object) -> Data:
        return as_data(read_image("y", y, self.observation_dim))

    def _sites(self, shape: tuple[int, ...]) -> Sites:
        """The Markov form on a grid. Traced coefficients that do not commute make it NaN."""
        form, (rows, columns) = self.markov_form(), shape
        for leaf in leaves(self):
            if leaf.varying and np.less(leaf.value.shape[:2], shape).any():
                raise ValueError(
                    f"{leaf.name} covers {leaf.value.shape[:2]} sites, but {shape} are needed"
                )
        mean = jnp.zeros_like(values_of(form.horizontal), shape=form.state_dim)
        given = (getattr(form, name) for name in Sites._fields)
        sites = Sites(
            *(
                x.values[:rows, :columns]
                if isinstance(x, SiteVarying)
                else (mean if x is None else x)[None, None]
                for x in given
            )
        )
        cov = sites.innovation_cov
        if self.boundary == "stationary":
            row = stationary_cov(form.horizontal, form.innovation_cov)
            column, corner = (stationary_cov(form.vertical, x) for x in (form.innovation_cov, row))
            cov = jnp.array([[corner, row], [column, form.innovation_cov]])
        return sites._replace(innovation_cov=jnp.where(self._commutes().all(), cov, jnp.nan))

    def _simulate(
        self, key: PRNGKeyArray, steps: tuple[int, int], inputs: Array | None
    ) -> Trajectories:
        x, y = grid.draw(self._sites(steps), key, steps)
        return Trajectories(states=x[..., : self.state_dim], observations=y)


class MarkovField(Field):
    """A first-order Markov field, seen through linear measurements.

        X[m,n] = Fh X[m-1,n] + Fv X[m,n-1] - Fh Fv X[m-1,n-1] + B[m,n]
        Y[m,n] = H X[m,n] + W[m,n]

    m is the first axis of an image. Any parameter may have batch axes, or be `SiteVarying`.

    Args:
        horizontal: Fh.
        vertical: Fv. It commutes with Fh; by site, Fh[m,n] Fv[m-1,n] = Fv[m,n] Fh[m,n-1].
        innovation_cov: the covariance of the white noise B.
        observation: H.
        observation_cov: the covariance of the white noise W.
        mean: the mean of X; the recursion then holds for X less its mean.
        boundary: "zero" holds X at its mean at negative indices. "stationary" makes the image a
            window on the stationary field.
    """

    horizontal: Float[Array, "*batch nx nx"] = parameter("nx", "nx")
    vertical: Float[Array, "*batch nx nx"] = parameter("nx", "nx")
    innovation_cov: Float[Array, "*batch nx nx"] = parameter("nx", "nx", kind="cov")
    observation: Float[Array, "*batch ny nx"] = parameter("ny", "nx")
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
        self._assign(
            horizontal=horizontal,
            vertical=vertical,
            innovation_cov=innovation_cov,
            observation=observation,
            observation_cov=observation_cov,
            mean=mean,
        )
        self._check_law(boundary)

    def markov_form(self) -> "MarkovField":
        """The field itself."""
        return self

    def _stack(self, x: Array) -> Array:
        return x

    def _commutes(self) -> Array:
        varying = [
            x.values.shape[-4:-2]
            for x in (self.horizontal, self.vertical)
            if isinstance(x, SiteVarying)
        ]
        rows, columns = np.min(varying or [(2, 2)], axis=0)

        def at(x: Array | SiteVarying, up: int, left: int) -> Array:
            if not isinstance(x, SiteVarying):
                return x[..., None, None, :, :]
            return x.values[..., 1 - up : rows - up, 1 - left : columns - left, :, :]

        h, v = self.horizontal, self.vertical
        return same_product(at(h, 0, 0), at(v, 1, 0), at(v, 0, 0), at(h, 0, 1))


def same_product(a: Array, b: Array, c: Array, d: Array) -> Bool[Array, "..."]:
    """Whether `a b = c d`, to within the rounding of the terms."""

    def product(left: Array, right: Array) -> Array:
        return (left[..., None] * right[..., None, :, :]).sum(axis=-2)

    size = product(abs(a), abs(b)) + product(abs(c), abs(d))
    slack = tolerance(size) ** 0.5
    size = jnp.maximum(size, slack * size.max(axis=(-2, -1), keepdims=True))
    return ~(abs(product(a, b) - product(c, d)) > slack * size)


def _site(name: str, value: object) -> tuple[int, ...]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair (m, n), not {value!r}")
    return tuple(checks.as_count(name, index, 0) for index in value)
