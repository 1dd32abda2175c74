"""The Kalman filter and the smoother of Rauch, Tung and Striebel, for series too long for `dense`."""

import jax
import numpy as np

FIELDS = (
    "transition",
    "transition_cov",
    "observation",
    "observation_cov",
    "initial_mean",
    "initial_cov",
)


def one(model, y):
    """The filtered means, the smoothed means and covariances, and the log-likelihood."""
    f, q, h, r, x, p = (np.asarray(getattr(model, name)) for name in FIELDS)
    filtered, predicted, loglik = [], [], 0
    for now in np.asarray(y):
        seen = ~np.isnan(now)
        error, s = (now - h @ x)[seen], (h @ p @ h.T + r)[np.ix_(seen, seen)]
        gain = np.linalg.solve(s, h[seen] @ p).T
        loglik -= (np.linalg.slogdet(2 * np.pi * s)[1] + error @ np.linalg.solve(s, error)) / 2
        x, p = x + gain @ error, p - gain @ s @ gain.T
        filtered.append((x, p := (p + p.T) / 2))
        predicted.append((x := f @ x, p := f @ p @ f.T + q))
    smoothed = [filtered[-1]]
    for (x, p), (ahead, spread) in zip(filtered[-2::-1], predicted[-2::-1], strict=True):
        gain, (mean, cov) = np.linalg.solve(spread, f @ p).T, smoothed[-1]
        smoothed.append((x + gain @ (mean - ahead), p + gain @ (cov - spread) @ gain.T))
    means, covs = (np.array(x[::-1]) for x in zip(*smoothed, strict=True))
    return np.array([x for x, _ in filtered]), means, covs, loglik


def each(model, y):
    found = [one(jax.tree.map(lambda x, i=i: x[i], model), y[i]) for i in range(len(y))]
    return [np.array(x) for x in zip(*found, strict=True)]
