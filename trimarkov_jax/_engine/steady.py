"""Values that stay as they are for long runs of a loop's steps."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn
from jaxtyping import Bool

Tree = TypeVar("Tree")


def steady(moved: Bool[Array, ""], values: Tree) -> Tree:
    """`values`. Unless `moved`, they must be those of the step before, but for rounding.

    The fast path then skips the work that depends on them alone, until some series of the block has
    moved. The entries of the carry that such work gives must be as steady, and only `moved` sees
    their new values before the run ends.
    """
    return trimarkov_steady(moved, values)


@jax.jit
def trimarkov_steady(moved: Array, values: Tree) -> Tree:
    """Transformations keep the name of a call, so that serves as the mark. The selection keeps the flag."""
    return jax.tree.map(lambda x: jnp.where(moved, x, x), values)


def is_steady(eqn: JaxprEqn) -> bool:
    return eqn.params.get("name") == "trimarkov_steady"
