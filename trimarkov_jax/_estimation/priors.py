"""Conjugate priors for EM, each stated as observations that were never made."""

import re
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._contracts.model import Model
from .._contracts.statistics import Priors
from .._discrete.emissions import GaussianEmission, gaussian_log_density
from .._numerics.algebra import pivots, safe_log
from .._numerics.regression import Pseudo
from .._pytrees import checks
from .._pytrees.parameters import Leaf, Numbers, leaves
from .space import Fields, Space, matches


def as_pseudo(prior: Mapping[str, tuple[Numbers, float]]) -> Priors:
    if not isinstance(prior, Mapping):
        raise TypeError("prior must map names of fields to pairs (centre, weight)")
    found = {}
    for name, pair in prior.items():
        label = f"prior[{name!r}]"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{label} must be a pair (centre, weight)")
        centre, weight = (checks.as_numbers(label, x) for x in pair)
        if weight.ndim or (checks.is_concrete(weight) and not 0 <= weight < np.inf):
            raise ValueError(f"the weight of {label} must be one number, of 0 or more")
        found[str(name)] = Pseudo(*(jnp.asarray(x, float) for x in (centre, weight)))
    return found


def by_field(prior: Priors, space: Space) -> Priors:
    """The priors under the full names of the fields, and in their shapes."""
    if not isinstance(space, Fields):
        return {}  # EM refuses such a problem
    free = [leaf for leaf in leaves(space.template) if leaf.name in space.masks()]
    found = {}
    for name, pseudo in prior.items():
        named = [leaf for leaf in free if matches(re.escape(name), leaf.name)]
        if not named:
            names = ", ".join(leaf.name for leaf in free)
            raise ValueError(f"prior names {name!r}, but the free fields are {names}")
        found |= {leaf.name: _shaped(space.template, leaf, pseudo) for leaf in named}
    return found


def log_density(model: Model, priors: Priors) -> Array | float:
    """The log-likelihood of the pseudo-observations, up to a constant."""
    fields, total = {leaf.name: leaf for leaf in leaves(model)}, 0
    for name, (centre, weight) in priors.items():
        kind, value = fields[name].kind, fields[name].value
        if kind == "stochastic":
            terms = jnp.where(value > 0, centre * safe_log(value), 0)
        elif kind == "positive":
            terms = centre * jnp.log(value / centre) + centre - value
        elif kind == "cov":
            terms = jnp.vectorize(_of_scatter, signature="(n,n),(n,n)->()")(value, centre)
        else:
            seen = jnp.ones(value.shape[-1], bool)
            terms = gaussian_log_density(centre - value, fields["emission.cov"].value, seen)
        total += weight * terms.sum()
    return total


def _of_scatter(cov: Array, scatter: Array) -> Array:
    found = pivots(cov, unroll=False)
    return -0.5 * (
        jnp.log(jnp.where(found.used, found.variance, 1)).sum() + jnp.trace(found.solve(scatter))
    )


def _shaped(model: Model, leaf: Leaf, pseudo: Pseudo) -> Pseudo:
    label, centre = f"the centre of the prior of {leaf.name}", pseudo.centre
    gaussian = isinstance(getattr(model, "emission", None), GaussianEmission)
    conjugate = ("emission.rate", "emission.mean") if gaussian else ("emission.rate",)
    if leaf.kind not in ("stochastic", "cov") and leaf.name not in conjugate:
        raise ValueError(f"prior: {leaf.name} has no conjugate prior; use LBFGS with log_prior")
    shape = leaf.value.shape[len(leaf.batch_shape) :]
    if leaf.kind == "cov" and not centre.ndim:
        centre = centre * jnp.eye(shape[-1], dtype=centre.dtype)
    try:
        centre = jnp.broadcast_to(centre, shape)
    except ValueError:
        raise ValueError(f"{label} must have shape {shape}, not {centre.shape}") from None
    if checks.is_concrete(centre):
        checks.check_values(label, np.asarray(centre), leaf.kind)
    return Pseudo(centre.astype(leaf.value.dtype), pseudo.weight.astype(leaf.value.dtype))
