"""A covariance that is given by its diagonal."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._contracts.model import Parameterised
from .._numerics.algebra import root, safe_sqrt
from .._pytrees.parameters import Parameter, parameter, values_of


class Diagonal(Parameterised):
    """Independent noises, in place of a covariance matrix of a nonlinear model.

    `simulate` and `Ensemble` never form the matrix; the other methods do.
    """

    variance: Float[Array, "*batch n"] = parameter("n", kind="variance")

    def __init__(self, variance: Parameter) -> None:
        self._assign(variance=variance)


Cov: TypeAlias = Array | Diagonal


def full(cov: Cov) -> Float[Array, "n n"]:
    return jnp.diag(cov.variance) if isinstance(cov, Diagonal) else cov


def size_of(cov: Cov) -> int:
    return values_of(cov.variance if isinstance(cov, Diagonal) else cov).shape[-1]


def coloured(cov: Cov, white: Float[Array, " n"]) -> Float[Array, " n"]:
    return safe_sqrt(cov.variance) * white if isinstance(cov, Diagonal) else root(cov) @ white
