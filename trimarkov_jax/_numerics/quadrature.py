"""Weighted points for a standard Gaussian."""

import itertools

import numpy as np
from jaxtyping import Float


def gauss_hermite(
    order: int, size: int
) -> tuple[Float[np.ndarray, "points size"], Float[np.ndarray, " points"]]:
    """The product rule, exact to degree 2 `order` - 1."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(order)
    index = np.array(list(itertools.product(range(order), repeat=size)))
    return nodes[index], (masses / masses.sum())[index].prod(axis=1)


def cubature(size: int) -> tuple[Float[np.ndarray, "points size"], Float[np.ndarray, " points"]]:
    """Two points on each axis, of equal weight; exact to degree 3."""
    return size**0.5 * np.vstack([np.eye(size), -np.eye(size)]), np.full(2 * size, 0.5 / size)
