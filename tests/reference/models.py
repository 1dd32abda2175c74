"""Random models and data for tests."""

import numpy as np

import trimarkov_jax as tm


def close(actual, expected, tol=1e-8, label=""):
    assert np.shape(actual) == np.shape(expected) or np.ndim(expected) == 0, label
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol, equal_nan=False, err_msg=label)


def covariance(rng, n, *batch):
    a = rng.normal(size=(*batch, n, n))
    return a @ a.swapaxes(-1, -2) / n + 0.2 * np.eye(n)


def matrix(rng, n, *batch):
    a = rng.normal(size=(*batch, n, n))
    return 0.9 * a / np.linalg.norm(a, 2, axis=(-2, -1), keepdims=True)


def with_gaps(rng, y, share=0.25):
    return np.where(rng.random(y.shape) < share, np.nan, y)


def classical(rng, n=2, m=2, batch=(), **changes):
    fields = {
        "transition": matrix(rng, n, *batch),
        "transition_cov": covariance(rng, n, *batch),
        "observation": rng.normal(size=(*batch, m, n)),
        "observation_cov": covariance(rng, m, *batch),
        "initial_mean": rng.normal(size=(*batch, n)),
        "initial_cov": covariance(rng, n, *batch),
    }
    return tm.LinearGaussian(**(fields | changes))


def tracker(prior, dtype=np.float64, states=2, step=0.7, shock=3e-6, **options):
    """A position and its derivatives. The sensor's variance is 10⁻⁴."""
    identity = np.eye(states)
    parts = (
        identity + step * np.eye(states, k=1),
        shock * identity,
        identity[:1],
        [[1e-4]],
        np.zeros(states),
        np.multiply.outer(prior, identity),
    )
    return tm.LinearGaussian(*(np.asarray(part, dtype) for part in parts), **options)


def everything(rng, steps, n=2, m=2, **changes):
    """Offsets, one input, correlated noise, and all of it varying with time."""
    noise = covariance(rng, n + m, steps)
    varying = {
        "transition": matrix(rng, n, steps),
        "transition_cov": noise[:, :n, :n],
        "observation": rng.normal(size=(steps, m, n)),
        "observation_cov": noise[:, n:, n:],
        "cross_cov": noise[:, :n, n:],
        "transition_offset": rng.normal(size=(steps, n)),
        "observation_offset": rng.normal(size=(steps, m)),
        "transition_input": rng.normal(size=(steps, n, 1)),
        "observation_input": rng.normal(size=(steps, m, 1)),
    }
    return classical(rng, n, m, **({k: tm.TimeVarying(v) for k, v in varying.items()} | changes))


def joint_model(rng, timing, n=1, aux=0, m=2, steps=None):
    size = n + aux + m
    first = size if timing == "aligned" else n + aux
    shape, wrap = ((), lambda x: x) if steps is None else ((steps,), tm.TimeVarying)
    parts = (
        wrap(matrix(rng, size, *shape)),
        wrap(covariance(rng, size, *shape)),
        rng.normal(size=first),
        covariance(rng, first),
    )
    options = {"transition_offset": wrap(rng.normal(size=(*shape, size))), "timing": timing}
    return tm.Triplet(*parts, n, aux, **options) if aux else tm.Pairwise(*parts, n, **options)


def seasonal(period, variances=(0.5, 0.01, 0.1, 1.0), **changes):
    """A local linear trend with a dummy seasonal. The variances are of the level, slope, season and noise."""
    size = period + 1
    f = np.eye(size, k=-1)
    f[:3] = 0
    f[0, :2], f[1, 1], f[2, 2:] = 1, 1, -1
    h = np.eye(size)[[0]] + np.eye(size)[[2]]
    q = np.diag(np.pad(variances[:3], (0, size - 3)))
    return tm.LinearGaussian(f, q, h, variances[3], **({"diffuse": True} | changes))
