"""The switching models of N. Abbassi's thesis (Télécom SudParis, 2012)."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import ArrayLike

from .._discrete.chain import MarkovChain
from .._linear.classical import LinearGaussian
from .._linear.pairwise import Pairwise
from .._switching.model import Switching


def sign_flips(
    switch: ArrayLike = 0.1,
    *,
    transition: ArrayLike = 0.5,
    observation: ArrayLike = -2.0,
    state_noise: Sequence[ArrayLike] = (2.0, 0.2),
    observation_noise: Sequence[ArrayLike] = (0.0, 0.0),
) -> Switching:
    """The scalar model of §4.5.2, by default that of Table 4.1.

    Regime 1 has the given `transition` and `observation`, and regime 0 their negatives. The noises
    are standard deviations, one for each regime. `switch` is the probability of changing regime.
    """
    regimes = [
        LinearGaussian(sign * transition, q**2, sign * observation, r**2, 0, 1)
        for sign, q, r in zip((-1, 1), state_noise, observation_noise, strict=True)
    ]
    return Switching(symmetric_chain(switch), regimes)


def jump_variances(switch: ArrayLike = 0.1) -> Switching:
    """The example of §4.6, where the regimes differ mainly in their variances."""
    return sign_flips(
        switch,
        transition=0.25,
        observation=2.0,
        state_noise=(0.1, 0.5),
        observation_noise=(0.5, 1.0),
    )


def jump_pairwise(gamma: ArrayLike = 0.0, stay: ArrayLike = 0.8) -> Switching:
    """The pairwise model of §5.3 and Tables 5.1 and 5.2.

    `gamma`, from 0 to 0.4, is the weight of x[t] in y[t+1]; `stay` is the probability of keeping
    the regime.
    """
    b = 0.3
    regimes = [
        Pairwise.stationary([[1, b], [b, 1]], [[a, e], [b * c + gamma * (1 - b**2), c]], 1)
        for a, c, e in ((0.1, 0.4, 0.75), (0.5, 0.9, 0.33))
    ]
    return Switching(symmetric_chain(1 - stay), regimes)


def symmetric_chain(switch: ArrayLike) -> MarkovChain:
    return MarkovChain(jnp.array([[1 - switch, switch], [switch, 1 - switch]]), [0.5, 0.5])
