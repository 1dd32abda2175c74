"""Starting coefficients of an ARMA model, from the data. All of it is on the host."""

import numpy as np
from jaxtyping import Float

from .._linear.sample import autocorrelations, centred, highest_peaks
from .._numerics import polynomials

_REAL_PAIRS = [
    (s * a, s * b) for s in (1, -1) for a, b in ((0.85, 0.98), (0.995, 0.95), (0.7, 0.3))
]
_WAVE_RADII = ((0.98, 0.88), (0.92, 0.995), (0.8, 0.97))
"""Inverse roots of the autoregressive and the moving-average side: a peak, a notch and a wide one."""

_WAVES, _FREQUENCIES, _RANDOM = 5, 160, 8


def regress_on_shocks(
    w: Float[np.ndarray, "*batch T"], lags: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], np.ndarray | float]:
    """A long autoregression estimates the shocks. Also gives the share of the variance that they have."""
    if not lags:
        return {}, 1.0
    steps, longest = w.shape[-1], max(x[-1] for x in lags.values())
    correlations = autocorrelations(w, max(min(longest + 8, steps // 3), 1))
    weights, share = np.zeros((*w.shape[:-1], 0)), np.ones(w.shape[:-1])
    for k in range(1, correlations.shape[-1]):
        explained = (weights * correlations[..., k - 1 : 0 : -1]).sum(-1)
        last = (correlations[..., k] - explained) / share
        last = last.clip(-0.999, 0.999)[..., None]
        weights = np.concatenate([weights - last * weights[..., ::-1], last], -1)
        share = share * (1 - last[..., 0] ** 2)
    seen, w = ~np.isnan(w), np.nan_to_num(centred(w[..., None])[..., 0])

    def earlier(x: np.ndarray, lag: int) -> np.ndarray:
        return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(lag, 0)])[..., :steps]

    shocks = seen * (
        w - sum(weights[..., k, None] * earlier(w, k + 1) for k in range(weights.shape[-1]))
    )
    rows = np.stack(
        [
            seen * earlier(w if name.endswith("ar") else shocks, lag)
            for name, own in lags.items()
            for lag in own
        ],
        axis=-2,
    )
    total = np.maximum((w**2).sum(axis=-1), np.finfo(float).tiny ** 0.5)[..., None, None]
    gram = rows @ rows.mT / total + 1e-4 * np.eye(rows.shape[-2])
    slopes = np.linalg.solve(gram, rows @ w[..., None] / total)[..., 0]
    ends = np.cumsum([len(own) for own in lags.values()])
    by_name = dict(zip(lags, np.split(slopes, ends[:-1], axis=-1), strict=True))
    return by_name, np.maximum(share, 1e-6)


def well_inside(coefficients: np.ndarray, sign: int) -> np.ndarray:
    partials = polynomials.partial_autocorrelations(sign * coefficients, 0.98 if sign > 0 else 0.9)
    return sign * polynomials.from_partial_autocorrelations(partials)


def rival_coefficients(
    w: Float[np.ndarray, "*batch T"], p: int, q: int
) -> tuple[Float[np.ndarray, "*batch starts p"], Float[np.ndarray, "*batch starts q"]]:
    """The other maxima mostly have a root on each side that nearly cancels, at some frequency.

    So each start is a model of lower order times such a pair. Complex pairs go where they gain most.
    """
    batch, simpler = w.shape[:-1], _polynomials(w, p - 1, q - 1)
    found = [
        [_times(x, np.array([1, -root])) for x, root in zip(simpler, roots, strict=True)]
        for roots in _REAL_PAIRS
    ]
    if min(p, q) > 1:
        simpler = _polynomials(w, p - 2, q - 2)
        for radii in _WAVE_RADII:
            for angle in np.moveaxis(_best_angles(w, simpler, radii), -1, 0):
                found.append(
                    [_times(x, _wave(r, angle)) for x, r in zip(simpler, radii, strict=True)]
                )
    random = np.random.default_rng(0)
    for _ in range(_RANDOM if p + q > 2 else 0):
        drawn = (
            polynomials.from_partial_autocorrelations(random.uniform(-0.9, 0.9, n)) for n in (p, q)
        )
        found.append([np.broadcast_to(np.append(1, -x), (*batch, len(x) + 1)) for x in drawn])
    ar, ma = (np.stack(side, axis=-2)[..., 1:] for side in zip(*found, strict=True))
    return -ar, ma


def _polynomials(w: np.ndarray, p: int, q: int) -> list[np.ndarray]:
    """Of both sides, from the constant term up."""
    lags = {name: np.arange(1, n + 1) for name, n in (("ar", p), ("ma", q)) if n}
    found, one = regress_on_shocks(w, lags)[0], np.ones((*w.shape[:-1], 1))
    return [
        np.concatenate([one, -sign * well_inside(found[name], sign)], -1) if name in lags else one
        for name, sign in (("ar", 1), ("ma", -1))
    ]


def _wave(radius: float, angle: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(1, -2 * radius * np.cos(angle), radius**2), axis=-1)


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    out = np.zeros((*a.shape[:-1], a.shape[-1] + b.shape[-1] - 1))
    for k in range(b.shape[-1]):
        out[..., k : k + a.shape[-1]] += b[..., k, None] * a
    return out


def _best_angles(
    w: np.ndarray, simpler: list[np.ndarray], radii: tuple[float, float]
) -> np.ndarray:
    """By Whittle's likelihood, which falls with the mean square of what a model leaves."""
    w = np.nan_to_num(centred(w[..., -2048:, None])[..., 0])
    size, angles = max(2 * w.shape[-1], 16), np.linspace(0, np.pi, _FREQUENCIES + 2)[1:-1]

    def power(x: np.ndarray) -> np.ndarray:
        return abs(np.fft.rfft(x, size)) ** 2

    left = power(w) * power(simpler[0]) / power(simpler[1])
    gains = power(_wave(radii[0], angles)) / power(_wave(min(radii[1], 0.97), angles))
    return angles[highest_peaks(-left @ gains.T, _WAVES)]
