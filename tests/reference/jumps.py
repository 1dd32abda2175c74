"""A switching model as a mixture of dense joint Gaussians, one for each path of regimes."""

from types import SimpleNamespace

import numpy as np

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.enumeration import Paths, log_prior


def along(model, path):
    def regime(i, j):
        return model.regimes[i][j] if isinstance(model.regimes[0], tuple) else model.regimes[j]

    first = regime(path[0], path[0])
    fields = {name: getattr(first, name) for name in first.__dataclass_fields__}
    for name, value in fields.items():
        if value is not None and name.startswith(("transition", "observation")):
            after, before = [*path[1:], path[-1]], [path[0], *path[:-1]]
            pairs = zip(*((path, after) if name[0] == "t" else (before, path)), strict=True)
            fields[name] = tm.TimeVarying(
                [dense.at(getattr(regime(*p), name), t) for t, p in enumerate(pairs)]
            )
    return SimpleNamespace(**fields)


def posterior(model, y, inputs=None, along=along, prior=None):
    """The law of the paths, and the moments of the hidden vectors given all of y."""
    moments = []

    def log_joint(path):
        moments.append(dense.joint(along(model, path), len(y), inputs).smoothed(y))
        return (log_prior(model.chain, path) if prior is None else prior(path)) + moments[-1][2]

    paths = Paths(model.regime_count, len(y), log_joint)
    means, covs, _ = map(np.array, zip(*moments, strict=True))
    paths.mean = np.tensordot(paths.weights, means, 1)
    spread = np.einsum("pti,psj->ptisj", means - paths.mean, means - paths.mean)
    paths.cov = np.tensordot(paths.weights, covs + spread, 1)
    return paths
