"""The textbook smoother in arithmetic so long that rounding plays no part."""

import math

import mpmath
import numpy as np


def exact_smoother(model, y):
    """Rauch-Tung-Striebel in 60 digits, for one sensor and a prior mean of zero. NaN is a gap."""
    with mpmath.workdps(60):
        names = ("transition", "transition_cov", "observation", "observation_cov", "initial_cov")
        f, q, h, r, p = (mpmath.matrix(np.asarray(getattr(model, name)).tolist()) for name in names)
        x, steps = mpmath.zeros(f.rows, 1), []
        for value in y.tolist():
            if not math.isnan(value):
                gain = p * h.T * (h * p * h.T + r) ** -1
                x, p = x + gain * (value - (h * x)[0]), p - gain * h * p
            steps.append((x, p))
            x, p = f * x, f * p * f.T + q
        out = []
        for mean, cov in reversed(steps):
            back = cov * f.T * (f * cov * f.T + q) ** -1
            x, p = mean + back * (x - f * mean), cov + back * (p - f * cov * f.T - q) * back.T
            out.append(np.array((x.T.tolist() + p.tolist()), float))
    out = np.array(out[::-1])
    return out[:, 0], out[:, 1:]
