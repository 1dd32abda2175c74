"""How far a model's first observations cut its variances, and so how many digits rounding takes.

These are rough guesses from concrete values, which only choose the first attempt. The tests of
`_numerics/accuracy.py` catch what it misses.
"""

import numpy as np
from jax.typing import DTypeLike

from .._contracts.model import Model
from .._contracts.noise import first_values, variances
from .._pytrees import checks
from .._pytrees.memo import remembered
from .._pytrees.parameters import leaves, parts, varying_values
from .classical import LinearGaussian
from .described import Described, described_parts
from .pairwise import JointModel
from .system import GaussianModel

_MOST_WIDTH = {np.dtype(np.float32): 1e3, np.dtype(np.float64): 4e9}
"""Rounding then takes up to about 10⁻⁴ of a variance in float32, and 10⁻⁶ in float64."""


def is_wide(model: Model, dtype: DTypeLike) -> bool:
    return width_of(model) > _MOST_WIDTH[np.dtype(dtype)]


@remembered
def width_of(model: Model) -> float:
    """About how many times the first observations can cut a variance; 0 for a traced model."""
    if not checks.is_concrete(model):
        return 0
    inner = tuple(described_parts(model))
    own = [
        part
        for prefix, part in parts(model)
        if isinstance(part, GaussianModel) and (prefix in inner or not prefix.startswith(inner))
    ]
    with np.errstate(all="ignore"):
        return max(map(_own_width, own), default=0)


@remembered
def signal_to_noise(model: LinearGaussian) -> float:
    """The largest ratio of their variances in the first two steps; infinite where it is not known."""
    is_plain = not model.stationary and model.cross_cov is None and not varying_values(model)
    if not is_plain or not checks.is_concrete(model):
        return np.inf
    own = first_values(model)
    spread = variances(own["transition_cov"]) + variances(own["initial_cov"])
    signal = (own["observation"] ** 2 @ spread[..., None])[..., 0]
    with np.errstate(all="ignore"):
        return float((signal / variances(own["observation_cov"])).max())


def _own_width(model: GaussianModel) -> float:
    if not isinstance(model, LinearGaussian | JointModel):
        return _by_names(model)
    if model._hidden_dim == model.observation_dim == 1 and isinstance(model, LinearGaussian):
        return 0  # Joseph's form keeps the digits of one state that is measured by itself
    own = first_values(model)
    f, shocks, start = (
        own["transition"],
        *map(variances, (own["transition_cov"], own["initial_cov"])),
    )
    if isinstance(model, JointModel):
        y = slice(model._hidden_dim, None)
        h, noise = f[..., y, :], shocks[..., y]
        start = np.pad(start, [(0, 0)] * (start.ndim - 1) + [(0, f.shape[-1] - start.shape[-1])])
    else:
        h, noise = own["observation"], variances(own["observation_cov"])
        start = start * ~(np.array(model.diffuse) | np.array(model.stationary or False))

    def signal(spread: np.ndarray) -> np.ndarray:
        """Of the sensors, from variances of the states that have had two steps to mix."""
        spread = spread[..., None]
        for _ in range(2):
            spread = spread + f**2 @ spread
        return (h**2 @ spread)[..., 0]

    return _largest(signal(start) / (noise + signal(shocks)))


def _by_names(model: GaussianModel) -> float:
    """For a model whose matrices are not at hand. The variances of components all add to y."""
    first, noises = 0.0, {}
    for leaf in leaves(model):
        if leaf.kind in ("cov", "variance"):
            own = np.asarray(leaf.value)
            largest = _largest(variances(own) if leaf.kind == "cov" else own)
            if "initial" in leaf.name:
                first = max(first, largest)
            elif largest > 0:
                noises[leaf.name] = largest
    measured = [x for name, x in noises.items() if name.startswith("observation")]
    relevant = noises.values() if isinstance(model, Described) or not measured else measured
    return first / max(relevant, default=np.inf)


def _largest(x: np.ndarray) -> float:
    return float(np.max(x, initial=0, where=np.isfinite(x)))
