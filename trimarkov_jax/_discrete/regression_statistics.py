"""EM for an emission that is a regression, when it has inputs, Student noise or shared parameters."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma
from jaxtyping import Float

from .._contracts.estimates import present
from .._contracts.series import Observation
from .._contracts.statistics import within
from .._numerics.algebra import pivots
from .._numerics.regression import Regression
from .._pytrees.parameters import changed, map_leaves
from .autoregressive import AutoregressiveEmission
from .combined import RegressionEmission
from .emission_statistics import no_lags, regression_terms, solve_each, with_newest
from .emissions import Emission, GaussianEmission, distances
from .families import StudentEmission
from .family_statistics import WithoutPriors, gamma_fit


class LinearEmissionStatistics(WithoutPriors[Emission]):
    """A regression on lags, inputs and a constant, for Gaussian or Student noise.

    A Student error is Gaussian with a precision that is gamma, whose posterior mean weighs the step.
    """

    def first_memory(self, emission: Emission) -> Array | None:
        base = _base(emission)
        return no_lags(base) if isinstance(base, AutoregressiveEmission) else None

    def of_step(
        self, emission: Emission, memory: Array | None, y: Observation, probs: Array
    ) -> tuple[Array | None, tuple[Regression, Array]]:
        base, known = _base(emission), {"constant": jnp.ones(1, probs.dtype), "lags": memory}
        if isinstance(emission, RegressionEmission):
            known["inputs"] = emission._inputs(y.input)
        blocks = _blocks(emission)
        regressors = jnp.concatenate([present(known[block.role]) for block in blocks])
        errors = y.value - jnp.concatenate([block.matrix for block in blocks], axis=-1) @ regressors
        covs = jnp.broadcast_to(base.cov, (len(probs), *base.cov.shape[1:]))
        precision, deviance = jnp.ones_like(probs), jnp.zeros_like(probs)
        if isinstance(base, StudentEmission):
            shape = (base.dof + y.observed.sum(dtype=probs.dtype)) / 2
            rate = (base.dof + distances(errors, covs, y.observed).squares) / 2
            precision, deviance = shape / rate, shape / rate - digamma(shape) + jnp.log(rate) - 1
        terms = regression_terms(
            errors, covs / precision[:, None, None], regressors, y, probs * precision
        )
        if memory is not None:
            memory = with_newest(memory, y)
        return memory, (
            terms,
            terms.weight / precision * jnp.stack([jnp.ones_like(probs), deviance]),
        )

    def _best(
        self, emission: Emission, sums: tuple[Regression, Array]
    ) -> tuple[Emission, tuple[Regression, Array]]:
        (terms, (weight, deviance)), blocks, base = sums, _blocks(emission), _base(emission)
        count, size = len(weight), base.cov.shape[-1]
        covs = jnp.broadcast_to(base.cov, (count, size, size))

        def free(shared: bool) -> np.ndarray:
            own = (
                x.as_matrix(self.masks.get(x.name, False)) & ((len(x.matrix) < count) == shared)
                for x in blocks
            )
            return np.concatenate([np.broadcast_to(x, (count, *x.shape[1:])) for x in own], axis=-1)

        common = _shared_change(terms, covs, free(True)[0], bool(free(False)[..., -1].all()))
        terms = jax.vmap(Regression.shifted, (0, None))(terms, common)
        change, _, terms = solve_each(terms, covs, free(False), None, None)
        terms = terms._replace(of_covs=sums[0].of_covs)
        ends = np.cumsum([block.matrix.shape[-1] for block in blocks])[:-1]
        pairs = zip(blocks, jnp.split(change + common, ends, axis=-1), strict=True)
        values = {x.name: x.as_field(x.matrix + own[: len(x.matrix)]) for x, own in pairs}
        emission = map_leaves(lambda leaf: values.get(leaf.name, leaf.value), emission)
        error, prefix = terms.mean[:, :size], "base." * isinstance(emission, RegressionEmission)
        squares = (
            terms.scatter[:, :size, :size]
            + (terms.weight[:, None] * error)[..., None] * error[:, None]
        )
        inner = LinearEmissionStatistics(within(self.masks, prefix))
        base = inner._ratio(_base(emission), "cov", squares, weight[:, None, None])
        base = inner._climbed(base, "dof", lambda dof: gamma_fit(dof / 2, weight, deviance))
        return changed(emission, base=base) if prefix else base, (terms, sums[1])


Linear = GaussianEmission | StudentEmission | AutoregressiveEmission


def _base(emission: Emission) -> Linear:
    return cast(Linear, emission.base if isinstance(emission, RegressionEmission) else emission)


class _Block(NamedTuple):
    """Some columns of the regression. `shape` is that of their field."""

    name: str
    role: str
    matrix: Float[Array, "K ny d"]
    shape: tuple[int, ...]

    def as_matrix(self, mask: np.ndarray | bool) -> np.ndarray:
        mask = np.broadcast_to(mask, self.shape)
        return (mask.swapaxes(1, 2) if self.role == "lags" else mask).reshape(self.matrix.shape)

    def as_field(self, matrix: Array) -> Array:
        if self.role != "lags":
            return matrix.reshape(self.shape)
        return matrix.reshape(len(matrix), self.shape[2], self.shape[1], -1).swapaxes(1, 2)


def _blocks(emission: Emission) -> list[_Block]:
    """The constant comes last."""
    base, blocks, prefix = _base(emission), [], ""
    if isinstance(emission, RegressionEmission):
        blocks = [
            _Block("coefficients", "inputs", emission.coefficients, emission.coefficients.shape)
        ]
        prefix = "base."
    if not isinstance(base, AutoregressiveEmission):
        return [*blocks, _Block(f"{prefix}mean", "constant", base.mean[..., None], base.mean.shape)]
    laws = base._laws()
    return [
        *blocks,
        _Block(f"{prefix}coefficients", "lags", laws.matrix, base.coefficients.shape),
        _Block(f"{prefix}offset", "constant", laws.offset[..., None], laws.offset.shape),
    ]


def _shared_change(
    sums: Regression, covs: Array, free: np.ndarray, centred: bool
) -> Float[Array, "ny d"]:
    """Generalised least squares over all regimes. If `centred`, each regime's constant will follow."""
    size, change = len(free), jnp.zeros(free.shape, covs.dtype)
    if not free.any():
        return change
    weighted = (sums.weight[:, None] * sums.mean)[..., None] * sums.mean[:, None]
    moments = sums.scatter if centred else sums.scatter + weighted
    identity = jnp.eye(size, dtype=covs.dtype)
    precisions = jax.vmap(lambda cov: pivots(cov, unroll=False).solve(identity))(covs)
    rows, columns = np.nonzero(free)
    grams = moments[:, size + columns][..., size + columns]
    normal = (precisions[:, rows][..., rows] * grams).sum(axis=0)
    cross = (precisions @ moments[:, :size, size:]).sum(axis=0)[rows, columns]
    return change.at[rows, columns].set(pivots(normal, unroll=False).solve(cross[:, None])[:, 0])
