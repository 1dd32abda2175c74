"""The log-likelihood of the lean pass, with its gradient from the backward recursion in r and N.

r is the gradient of the later log-likelihood in the state's mean, and (r r' - N) / 2 that in its
covariance (Koopman and Shephard, 1992). The forward pass stores only vectors, unless F or H move.
The rule is a JVP, linear in the tangents, so it serves both modes and can be differentiated again.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, Int

from .._contracts.estimates import present
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import diagonal
from .._numerics.control import in_turn
from .._numerics.gaussian import Gaussian
from .._numerics.sparse import Matrix, as_matrix
from .._pytrees.parameters import TimeVarying, array_of, changed, values_of
from .multivariate import JointUpdate, slopes_before
from .recursions import no_evidence
from .structure import Structure
from .univariate import Filtered, Terms, Update, evidence_before, forward, rows_of

Inputs = tuple[Terms, Gaussian, Float[Array, "T m"]]
Fixed = tuple[Bool[Array, "T m"] | None, Int[Array, ""] | None]
"""Which values resolve a diffuse state, and the length of the series."""

Sums = dict[str, Array]


def loglik(
    terms: Terms,
    prior: Gaussian,
    resolves: Bool[Array, "T m"] | None,
    series: Series,
    structure: Structure,
) -> Float[Array, ""]:
    bare = changed(series, y=None, inputs=None, length=None, key=None)

    @jax.custom_jvp
    def value(inputs: Inputs, fixed: Fixed) -> Array:
        series = changed(bare, y=inputs[2], length=fixed[1])
        return forward(*inputs[:2], fixed[0], series, structure).loglik

    def rule(primals: tuple[Inputs, Fixed], tangents: tuple[Inputs, object]) -> tuple[Array, Array]:
        ((terms, prior, y), (resolves, length)), directions = primals, tangents[0]
        series = changed(bare, y=y, length=length)
        filtered = forward(terms, prior, resolves, series, structure)
        moving = [name for name, x in directions[0]._asdict().items() if _moves(x)]
        slopes, start, of_y = _gradients(terms, filtered, series, structure, moving)
        pairs = [(slopes[name], array_of(directions[0], name)) for name in moving]
        pairs += [*zip(start, directions[1], strict=True), (of_y, directions[2])]
        change = sum((slope * x).sum() for slope, x in pairs if _moves(x))
        return filtered.loglik, change + jnp.zeros_like(filtered.loglik)

    value.defjvp(rule, symbolic_zeros=True)  # pyright: ignore[reportArgumentType]
    return value((terms, prior, series.y), (resolves, series.length))


def _moves(tangent: Array | TimeVarying | None) -> bool:
    return tangent is not None and not isinstance(values_of(tangent), SymbolicZero)


def _gradients(
    terms: Terms, filtered: Filtered, series: Series, structure: Structure, moving: list[str]
) -> tuple[dict[str, Array], Gaussian, Array]:
    """In the `moving` terms, in the prior and in y."""

    def sensor(evidence: Gaussian, now: tuple[Matrix, Update]) -> tuple[Gaussian, Sums]:
        (row, update), after = now, evidence
        evidence, (error, variance, weighed) = evidence_before(after, row, update)
        slopes = {"y": -error, "noises": 0.5 * (error**2 - variance)}
        if "observation" in moving:
            (mean, cov), gain, pull = update.before, update.gain, error * after.mean + weighed
            own = (update.precision != 0) * (error * update.error - 1) * gain
            slopes["observation"] = error * mean + cov @ pull - (row @ cov)[0] * (gain @ pull) + own
        if "flat_gain" in moving:
            excess = present(update.excess)
            slopes["flat_gain"] = (
                after.mean * (update.error + after.mean @ excess) - after.cov @ excess
            )
        return evidence, slopes

    def step(
        terms: Terms,
        carry: tuple[Gaussian, Sums],
        y: Observation,
        stored: tuple[Update | JointUpdate, Gaussian],
    ) -> tuple[tuple[Gaussian, Sums], Sums]:
        ((r, curvature), sums), (updates, state) = carry, stored
        transition = as_matrix(terms.transition, structure.transition)
        evidence = Gaussian(transition.T @ r, transition.T @ curvature @ transition)
        slopes = {"drift": r, "shocks": 0.5 * (r[:, None] * r - curvature)}
        if structure.independent_shocks:
            slopes["shocks"] = 0.5 * (r**2 - diagonal(curvature))
        if "transition" in moving:
            smoothed = state.mean + state.cov @ evidence.mean
            slopes["transition"] = r[:, None] * smoothed - _open_rows(
                curvature, structure, transition @ state.cov
            )
        if isinstance(updates, JointUpdate):
            evidence, own = slopes_before(evidence, terms.observation, updates, state)
        else:
            rows = rows_of(terms, structure)
            evidence, own = in_turn(sensor, evidence, (rows, updates), reverse=True)
        slopes |= own
        sums = {name: total + slopes[name] for name, total in sums.items()}
        return (evidence, sums), {name: slopes[name] for name in (*moving, "y") if name not in sums}

    constant = [name for name in moving if not isinstance(getattr(terms, name), TimeVarying)]
    start = (no_evidence(filtered.last), {n: jnp.zeros_like(getattr(terms, n)) for n in constant})
    stored = (filtered.updates, filtered.states)
    ((r, curvature), sums), steps = sweep(step, start, terms, series, stored, reverse=True)
    return sums | steps, Gaussian(r, 0.5 * (r[:, None] * r - curvature)), steps["y"]


def _open_rows(left: Array, structure: Structure, right: Array) -> Array:
    """`left @ right`, with zeros before and after the rows of F that have an entry to fit."""
    rows = [i for i, row in enumerate(structure.transition or "x" * len(left)) if "x" in row] or [0]
    first, end = rows[0], rows[-1] + 1
    return jnp.pad(left[first:end] @ right, ((first, len(left) - end), (0, 0)))
