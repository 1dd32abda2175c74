"""The moments of a regression while its terms are added, in the blocks that the terms come in.

Joining a residual and its regressors at each step costs more than the step, and so do the blocks of
their scatter that are transposes of others or zero.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

Blocks = dict[tuple[int, int], Float[Array, "_ _"]]
"""Of a symmetric matrix, on and above the diagonal. Those left out are zero."""


class Running(NamedTuple):
    """As `Regression`, with a mean for each group of variables. None stands for the constant one."""

    weight: Float[Array, ""]
    means: tuple[Float[Array, " _"] | None, ...]
    scatter: Blocks
    of_covs: Blocks

    @staticmethod
    def of(means: Sequence[Array | None], covs: Blocks, weight: Array) -> "Running":
        """One term. NaN drops it."""
        groups = {i: x for i, x in enumerate(means) if x is not None}
        kept = ~jnp.isnan(sum(x.sum() for x in groups.values()))
        pairs = itertools.combinations_with_replacement(groups, 2)
        return Running(
            weight * kept,
            tuple(None if x is None else jnp.where(kept, x, 0) for x in means),
            {(i, j): jnp.zeros((len(groups[i]), len(groups[j])), weight.dtype) for i, j in pairs},
            {place: weight * block for place, block in covs.items()},
        )

    def plus(self, other: "Running") -> "Running":
        """Chan, Golub and LeVeque's update. Both may have leading axes."""
        weight, means, gaps = self.weight + other.weight, [], {}
        share = other.weight / jnp.where(weight > 0, weight, 1)
        for i, (own, new) in enumerate(zip(self.means, other.means, strict=True)):
            if own is None or new is None:
                means.append(None)
            else:
                means.append(moved_mean(own, new, share))
                gaps[i] = new - own
        scatter = {
            (i, j): block
            + other.scatter[i, j]
            + outer((self.weight * share)[..., None] * gaps[i], gaps[j])
            for (i, j), block in self.scatter.items()
        }
        of_covs = {place: block + other.of_covs[place] for place, block in self.of_covs.items()}
        return Running(weight, tuple(means), scatter, of_covs)

    def joined(self) -> tuple[Array, Float[Array, " d"], Float[Array, "d d"], Float[Array, "d d"]]:
        """The fields of a `Regression`."""
        means = [jnp.ones(1, self.weight.dtype) if x is None else x for x in self.means]

        def block(blocks: Blocks, i: int, j: int) -> Array:
            zero = jnp.zeros((len(means[i]), len(means[j])), self.weight.dtype)
            return block(blocks, j, i).T if i > j else blocks.get((i, j), zero)

        groups = range(len(means))
        scatter, of_covs = (
            jnp.block([[block(blocks, i, j) for j in groups] for i in groups])
            for blocks in (self.scatter, self.of_covs)
        )
        return self.weight, jnp.concatenate(means), scatter, of_covs


def moved_mean(own: Float[Array, "*K d"], new: Float[Array, "*K d"], share: Array) -> Array:
    """The mean in which `new` has this share. From the heavier of the two, it moves and rounds least."""
    heavier = (share > 0.5)[..., None]
    return jnp.where(heavier, new, own) + (share[..., None] - heavier) * (new - own)


def outer(a: Float[Array, "*K m"], b: Float[Array, "*K n"]) -> Float[Array, "*K m n"]:
    """As a product, its factors are stored; a broadcast would compute them again for each entry."""
    return jnp.einsum("...i,...j->...ij", a, b)
