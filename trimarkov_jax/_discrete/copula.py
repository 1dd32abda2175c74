"""Observations of a pairwise chain that have any margins, and depend on the last one through a copula."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from .._contracts.model import Extent
from .._contracts.series import Observation
from .._numerics import distributions as laws
from .._numerics.algebra import safe_log
from .._numerics.control import rarely
from .._numerics.copulas import COPULAS, Copula
from .._numerics.distributions import Tails
from .._numerics.gaussian import Gaussian
from .._numerics.weights import row
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Parameter, changed, parameter
from .emissions import Emission, Emitted, GaussianEmission
from .families import DiagonalGaussianEmission, GammaEmission, StudentEmission

Family: TypeAlias = Literal["gaussian", "student", "clayton", "gumbel", "frank"]
Margins: TypeAlias = GaussianEmission | DiagonalGaussianEmission | StudentEmission | GammaEmission

_NODES = np.linspace(-6, 6, 97)
"""Normal scores. Their spacing is under the deviation of one score given the last, up to a τ of 0.9."""


class Last(NamedTuple):
    """The last y: its score under each regime's margin, or after a gap, its law at the nodes by state."""

    scores: PyTree
    is_known: Bool[Array, ""]
    started: Bool[Array, ""]
    weights: Float[Array, "S G"] | None


class CopulaEmission(Emission):
    """The scalar emission of a `PairwiseChain` in which y keeps each regime's margin.

    Given the regimes i and then j, y[t+1] has the density
    `f[j](y[t+1]) c[i, j](F[i](y[t]), F[j](y[t+1]))`. A missing y is integrated out on a grid.

    Args:
        margins: f, a Gaussian, Student or gamma emission of K regimes.
        tau: Kendall's τ of each copula c[i, j], of shape (K, K).
        copula: "gaussian", "student", "clayton", "gumbel" or "frank". Under a negative τ, the last
            three take `1 - F[i](y[t])`.
        dof: the degrees of freedom of Student's copula.
    """

    margins: Margins
    tau: Float[Array, "*batch J J"] = parameter("J", "J", kind="correlation")
    copula: Family = eqx.field(static=True, default="gaussian")
    dof: Float[Array, "*batch"] | None = parameter(kind="rate", default=None)
    _has_gaps: bool = eqx.field(static=True, default=True, repr=False)
    _is_fitted: bool = eqx.field(static=True, default=False, repr=False)
    """Whether only the likelihood is wanted, and so no law of y beside that of an inner gap."""

    def __init__(
        self,
        margins: Margins,
        tau: Parameter,
        copula: Family = "gaussian",
        dof: Parameter | None = None,
    ) -> None:
        if not isinstance(margins, Margins):
            raise TypeError(
                "margins must be a Gaussian, Student or gamma emission, since a copula needs a "
                f"continuous law on the line, not a {type(margins).__name__}"
            )
        self.margins, self.copula = margins, checks.as_choice("copula", copula, *COPULAS)
        if (dof is None) == (copula == "student"):
            raise ValueError("dof goes with copula='student', and with no other")
        self._assign(tau=tau, dof=dof)
        count, sizes = checks.check_shapes(self)["J"], margins._sizes
        if sizes["ny"] != 1 or sizes["K"] not in (1, count):
            raise ValueError(
                f"margins must be of one entry and of the {count} regimes of tau, not of "
                f"{sizes['ny']} and {sizes['K']}"
            )

    def log_density(self, y: Observation) -> Float[Array, " K"]:
        raise ValueError("a copula's density depends on the past: use tm.filter")

    def _arguments(self) -> dict[str, PyTree]:
        return {name: x for name, x in super()._arguments().items() if name[0] != "_"}

    @property
    def _sizes(self) -> dict[str, int]:
        return {"K": super()._sizes["J"] ** 2, "ny": 1}

    def _for_regimes(self, count: int) -> Self:
        return changed(self, margins=self.margins._taken(np.arange(self.tau.shape[-1])))

    def _check_data(self, y: AnyArray) -> None:
        self.margins._check_data(y)

    def _sized(self, extent: Extent) -> Self:
        has_gaps = not extent.counts_gaps or extent.gaps() > 0
        return changed(self, _has_gaps=has_gaps, _is_fitted=extent.is_fit)

    @property
    def _hides_gaps(self) -> bool:
        return self._has_gaps

    def _copula(self, *added: int) -> Copula:
        """With these axes of length one beside those of the two regimes."""
        return COPULAS[self.copula](jnp.expand_dims(self.tau, added), self.dof)

    def _start(self) -> Last:
        half, no = jnp.full(len(self.tau), np.log(0.5), self.tau.dtype), jnp.array(False)
        weights = jnp.tile(self._node_weights(), (self.tau.size, 1)) if self._has_gaps else None
        return Last(self._copula().score(Tails(half, half)), no, no, weights)

    def _node_weights(self) -> Float[np.ndarray, " G"]:
        density = np.exp(-(_NODES**2) / 2)
        return (density / density.sum()).astype(self.tau.dtype)

    def _nodes(self) -> Tails:
        return laws.normal_tails(jnp.asarray(_NODES, self.tau.dtype))

    def _observe(self, memory: Last, y: Observation) -> Emitted:
        seen, count = y.observed[0], len(self.tau)
        own = self.margins.log_density(y)
        value = jnp.where(seen & jnp.isfinite(own).all(), y.value[0], 1)
        scores = self._copula().score(_tails(self.margins, value))
        nodes, last = self._copula().score(self._nodes()), _expanded(memory.scores, 1)
        linked = self._copula().log_density(last, scores)

        wants_law = (not self._is_fitted) | ~(seen | y.padding)

        def from_the_last() -> Array:
            return self._spread(self._copula(2).log_density(_expanded(last, 2), nodes))

        def through_a_gap() -> tuple[Array, Array]:
            """The log-density that the copulas add, and the law of this y at the nodes."""
            weights = jnp.reshape(jnp.asarray(memory.weights), (count, count, -1))
            pairs = self._copula(2).log_density(nodes, _expanded(scores, 1))
            law = rarely(~memory.is_known & wants_law, lambda: onward(weights), from_the_last())
            averaged = jax.nn.logsumexp(pairs + safe_log(weights), -1)
            return jnp.where(memory.is_known, linked, averaged), law

        def onward(weights: Float[Array, "K K G"]) -> Array:
            moves = self._spread(self._copula(2, 3).log_density(_expanded(nodes, 1), nodes))
            return (weights[..., None] * moves).sum(axis=-2)

        # A law at the nodes is computed only where it is carried on, or a result asks for it.
        weights, law = memory.weights, from_the_last()
        if weights is None:
            linked = jnp.where(memory.is_known | ~seen, linked, jnp.nan)
        else:
            in_gap = memory.started & ~(memory.is_known & seen)
            linked, carried = rarely(in_gap, through_a_gap, (linked, weights.reshape(law.shape)))
            weights, law = carried.reshape(weights.shape), jnp.where(in_gap, carried, law)
        law = jnp.where(memory.started, law, self._node_weights())
        logs = jnp.where(seen, own + jnp.where(memory.started, linked, 0), 0)
        following = Last(scores, seen, memory.started | seen, weights)
        return Emitted(logs.ravel(), self._moments(law), following)

    def _spread(self, logs: Float[Array, "... G"]) -> Float[Array, "... G"]:
        """The law at the nodes, from the copula's log-density there."""
        return jax.nn.softmax(logs + np.log(self._node_weights()))

    def _moments(self, law: Float[Array, "K K G"]) -> Gaussian:
        values = _quantiles(self.margins, _expanded(self._nodes(), 1)).T
        mean = (law * values).sum(axis=-1, keepdims=True)
        variance = (law * (values - mean) ** 2).sum(axis=-1)
        return Gaussian(mean.reshape(-1, 1), variance.reshape(-1, 1, 1))

    def _mix(self, memory: Last, weights: Callable[[], Array]) -> Last:
        if (own := memory.weights) is None:
            return memory

        def mixed() -> Array:
            return weights().T @ own + jnp.finfo(own.dtype).tiny  # a state may be out of reach

        return memory._replace(weights=rarely(~memory.is_known, mixed, own))

    def _draw(self, memory: Last, key: PRNGKeyArray, regime: Array, u: Array | None) -> Array:
        for_last, for_value = jax.random.split(key)
        count, last = len(self.tau), jax.tree.map(lambda x: row(x, regime // len(x)), memory.scores)
        copula = COPULAS[self.copula](row(self.tau.ravel(), regime), self.dof)
        if memory.weights is not None:
            node = jax.random.categorical(for_last, safe_log(row(memory.weights, regime)))
            drawn = jax.tree.map(lambda x: x[node], copula.score(self._nodes()))
            last = jax.tree.map(lambda a, b: jnp.where(memory.is_known, a, b), last, drawn)
        chance = laws.normal_tails(jax.random.normal(for_value, (), self.tau.dtype))
        point = jax.tree.map(
            lambda a, b: jnp.where(memory.started, a, b), copula.draw(last, chance), chance
        )
        return row(_quantiles(self.margins, point), regime % count)[None]


def _expanded(tree: PyTree, axis: int) -> PyTree:
    return jax.tree.map(lambda x: lax.expand_dims(x, [axis]), tree)


def _spreads(margins: Margins) -> Float[Array, " K"]:
    if isinstance(margins, GammaEmission):
        return (margins.mean / margins.shape)[:, 0]
    is_diagonal = isinstance(margins, DiagonalGaussianEmission)
    return jnp.sqrt(margins.variance[:, 0] if is_diagonal else margins.cov[:, 0, 0])


def _tails(margins: Margins, y: Float[Array, ""]) -> Tails:
    if isinstance(margins, GammaEmission):
        return laws.gamma_tails(y / _spreads(margins), margins.shape[:, 0])
    z = (y - margins.mean[:, 0]) / _spreads(margins)
    if isinstance(margins, StudentEmission):
        return laws.student_tails(z, margins.dof)
    return laws.normal_tails(z)


def _quantiles(margins: Margins, point: Tails) -> Float[Array, "... K"]:
    if isinstance(margins, GammaEmission):
        return _spreads(margins) * laws.gamma_quantile(point, margins.shape[:, 0])
    is_student = isinstance(margins, StudentEmission)
    z = laws.student_quantile(point, margins.dof) if is_student else laws.normal_quantile(point)
    return margins.mean[:, 0] + _spreads(margins) * z
