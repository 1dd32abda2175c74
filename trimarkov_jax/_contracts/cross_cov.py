"""The check of a model whose two noises are correlated."""

import numpy as np

from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import leaves
from .model import Model

_NAMES = ("transition_cov", "cross_cov", "observation_cov")


def has_cross_cov(model: object) -> bool:
    return getattr(model, "cross_cov", None) is not None


def joint_noise(model: Model) -> AnyArray:
    """The covariance of (w, v) where there is a `cross_cov`, of shape (*batch, T, n, n)."""
    blocks = {leaf.name: leaf for leaf in leaves(model) if leaf.name in _NAMES}
    xp = checks.array_module([b.value for b in blocks.values()])
    steps = min((b.value.shape[-3] for b in blocks.values() if b.varying), default=1)
    q, c, r = (
        xp.asarray(b.value)[..., slice(steps) if b.varying else None, :, :]
        for b in map(blocks.__getitem__, _NAMES)
    )
    outer = np.broadcast_shapes(q.shape[:-2], c.shape[:-2], r.shape[:-2])
    q, c, r = (xp.broadcast_to(x, outer + x.shape[-2:]) for x in (q, c, r))
    return xp.block([[q, c], [c.swapaxes(-1, -2), r]])


def check_cross_cov(model: Model) -> None:
    if not has_cross_cov(model) or not checks.is_concrete(
        [getattr(model, name) for name in _NAMES]
    ):
        return
    model._check_shapes()
    joint = np.asarray(joint_noise(model))
    checks.check_covariance(
        "cross_cov is too large for transition_cov and observation_cov: the joint covariance",
        joint if joint.shape[-3] > 1 else joint[..., 0, :, :],
    )
