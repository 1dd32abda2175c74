"""Emissions that are made of others."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.inputs import as_columns, chosen_inputs, most_inputs, needed_inputs
from .._contracts.series import Observation
from .._numerics.algebra import safe_log
from .._numerics.gaussian import Gaussian, collapse
from .._numerics.weights import normalise, pick, row
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Parameter, changed, parameter, parts, values_of
from .._pytrees.residence import is_on_accelerator
from .._runtime.user_code import invoke
from .emissions import Emission, Emitted

Data = TypeVar("Data", Array, np.ndarray)


class MixtureEmission(Emission):
    """In each regime, a mixture of M laws, such as Gaussians.

    Args:
        weights: of shape (K, M).
        components: an emission with K M components: number `k * M + m` is law m of regime k.
    """

    components: Emission
    weights: Float[Array, "*batch K M"] = parameter("K", "M", kind="stochastic")

    def __init__(self, weights: Parameter, components: Emission) -> None:
        self.components = _as_part("components", components)
        self._assign(weights=weights)
        sizes = checks.check_shapes(self)
        count = components._sizes.get("K", sizes["K"] * sizes["M"])
        if count % sizes["M"] or sizes["K"] not in (1, count // sizes["M"]):
            raise ValueError(
                f"components has {count} laws, but weights needs {sizes['K']} × {sizes['M']}"
            )

    def _joint(self, y: Observation) -> Float[Array, "K M"]:
        """The log-density of y and of each law of the mixture."""
        logs = self.components._observe(None, y).log_density
        return safe_log(self.weights) + logs.reshape(self.weights.shape)

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        return normalise(self._joint(y), axis=1)[1]

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        for_law, for_y = jax.random.split(key)
        law = pick(row(self.weights, regime), jax.random.uniform(for_law, (), self.weights.dtype))
        return self.components._draw(None, for_y, regime * self.weights.shape[1] + law, u)

    def moments(self, u: Array | None) -> tuple[Array, Array] | None:
        if (own := invoke(self.components.moments, u)) is None:
            return None
        return jax.vmap(collapse)(
            self.weights, Gaussian(*(x.reshape(*self.weights.shape, *x.shape[1:]) for x in own))
        )

    @property
    def _sizes(self) -> dict[str, int]:
        own, (count, size) = self.components._sizes, values_of(self.weights).shape[-2:]
        return own | {"K": own.get("K", count * size) // size}

    @property
    def _input_dim(self) -> int | None:
        return self.components._input_dim

    def _for_regimes(self, count: int) -> Self:
        own = changed(self, components=None)._taken(np.arange(count))
        return changed(
            own, components=self.components._for_regimes(count * values_of(self.weights).shape[-1])
        )

    def _shifted(self, effect: Array) -> Self:
        return changed(
            self,
            components=self.components._shifted(jnp.repeat(effect, self.weights.shape[1], axis=0)),
        )

    def _check_data(self, y: AnyArray) -> None:
        self.components._check_data(y)


class ProductEmission(Emission):
    """Independent groups of entries, each with its own emission, such as a length and an angle.

    The `parts` take the entries of y in order. One that you wrote takes one entry.
    """

    parts: tuple[Emission, ...]

    def __init__(self, parts: Sequence[Emission]) -> None:
        if not isinstance(parts, list | tuple) or not parts:
            raise TypeError("parts must be a list of emissions")
        self.parts = tuple(_as_part(f"parts[{i}]", part) for i, part in enumerate(parts))
        if len(counts := {part._sizes.get("K", 1) for part in parts} - {1}) > 1:
            raise ValueError(f"parts must have the same number of regimes, not {sorted(counts)}")

    def _entries(self) -> list[slice]:
        ends = np.cumsum([0, *(part._sizes.get("ny", 1) for part in self.parts)]).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def _split(self, y: Observation) -> list[Observation]:
        return [changed(y, value=y.value[own], observed=y.observed[own]) for own in self._entries()]

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        pairs = zip(self.parts, self._split(y), strict=True)
        return functools.reduce(
            jnp.add, (part._observe(None, own).log_density for part, own in pairs)
        )

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        pairs = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return jnp.hstack([part._draw(None, own, regime, u) for part, own in pairs])

    def moments(self, u: Array | None) -> tuple[Array, Array] | None:
        each = [own for part in self.parts if (own := invoke(part.moments, u)) is not None]
        if len(each) < len(self.parts):
            return None
        means, covs = zip(*each, strict=True)
        return jnp.hstack(means), jax.vmap(jax.scipy.linalg.block_diag)(*covs)

    @property
    def _sizes(self) -> dict[str, int]:
        counts = [part._sizes["K"] for part in self.parts if "K" in part._sizes]
        is_known = len(counts) == len(self.parts) or max(counts, default=1) > 1
        known = {"K": max(counts)} if is_known else {}
        return known | {"ny": self._entries()[-1].stop}

    @property
    def _input_dim(self) -> int | None:
        return most_inputs(part._input_dim for part in self.parts)

    def _for_regimes(self, count: int) -> Self:
        return changed(self, parts=tuple(part._for_regimes(count) for part in self.parts))

    def _check_data(self, y: AnyArray) -> None:
        for part, own in zip(self.parts, self._entries(), strict=True):
            part._check_data((y if is_on_accelerator(y) else np.asarray(y))[..., own])


class RegressionEmission(Emission):
    """An emission whose location moves by `coefficients[r] @ u[t]`.

    That adds to the mean or the offset of a Gaussian, Student, von Mises or autoregressive emission, to
    the logarithm of a Poisson, gamma or negative binomial mean, and to a binomial's log-odds.

    Args:
        base: the emission where the inputs are zero.
        coefficients: of shape (K, ny, nu).
        columns: the numbers of the inputs that it takes; by default all.
    """

    base: Emission
    coefficients: Float[Array, "*batch K ny nu"] = parameter("K", "ny", "nu")
    columns: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self, base: Emission, coefficients: Parameter, *, columns: Sequence[int] | None = None
    ) -> None:
        inner = base.components if isinstance(base, MixtureEmission) else base
        if not isinstance(inner, Emission) or type(inner)._shifted is Emission._shifted:
            raise TypeError(
                f"base must be an emission that has a location, not a {type(inner).__name__}"
            )
        self.base = base
        self._assign(coefficients=coefficients)
        sizes = base._sizes.items()
        known = {name: size for name, size in sizes if name == "ny" or (name == "K" and size > 1)}
        self.columns = as_columns(columns, checks.check_shapes(self, **known)["nu"])

    def _inputs(self, u: Array | None) -> Float[Array, " nu"]:
        return chosen_inputs(u, self.columns, self.coefficients.shape[-1])

    def _at(self, u: Array | None) -> Emission:
        return self.base._shifted(self.coefficients @ self._inputs(u))

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        return self._at(y.input).log_density(y)

    def sample(self, key: PRNGKeyArray, regime: Int[Array, ""], u: Array | None) -> Array:
        return self._at(u).sample(key, regime, u)

    def moments(self, u: Array | None) -> tuple[Array, Array] | None:
        return self._at(u).moments(u)

    @property
    def _sizes(self) -> dict[str, int]:
        own = checks.check_shapes(self)
        return {"K": max(own["K"], self.base._sizes["K"]), "ny": own["ny"]}

    @property
    def _input_dim(self) -> int | None:
        return needed_inputs(self.columns, values_of(self.coefficients).shape[-1])

    @property
    def _has_memory(self) -> bool:
        return self.base._has_memory

    def _for_regimes(self, count: int) -> Self:
        return changed(
            changed(self, base=None)._taken(np.arange(count)), base=self.base._for_regimes(count)
        )

    def _check_data(self, y: AnyArray) -> None:
        self.base._check_data(y)

    def _start(self) -> PyTree:
        return self.base._start()

    def _observe(self, memory: PyTree, y: Observation) -> Emitted:
        return self._at(y.input)._observe(memory, y)

    def _mix(self, memory: PyTree, weights: Callable[[], Array]) -> PyTree:
        return self.base._mix(memory, weights)

    def _draw(self, memory: PyTree, key: PRNGKeyArray, regime: Array, u: Array | None) -> Array:
        return self._at(u)._draw(memory, key, regime, u)


def _as_part(name: str, part: object) -> Emission:
    if not isinstance(part, Emission):
        raise TypeError(f"{name} must be a tm.Emission, not {type(part).__name__}")
    if part._has_memory:
        raise ValueError(f"{name} depends on past values, which only a whole emission may")
    return part


def laws_with_data(
    emission: Emission, prefix: str, y: Data
) -> Iterator[tuple[str, Emission, Data]]:
    """The emissions that hold laws, each with its own entries of y."""
    if isinstance(emission, ProductEmission):
        for i, (part, entries) in enumerate(zip(emission.parts, emission._entries(), strict=True)):
            yield from laws_with_data(part, f"{prefix}parts[{i}].", y[..., entries])
        return
    inner = [(name, x) for name, x in parts(emission) if name and isinstance(x, Emission)]
    if inner:
        yield from laws_with_data(inner[0][1], prefix + inner[0][0], y)
    else:
        yield prefix, emission, y
