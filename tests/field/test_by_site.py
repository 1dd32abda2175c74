"""Fields of order (p, q) whose coefficients vary by site, against their joint Gaussian law."""

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.lattice import Lattice
from tests.reference.models import close, with_gaps

SHAPE = (4, 5)


def varying(rng, scaled=True):
    """Coefficients that vary along their own index, in units that vary by site."""
    unit = rng.uniform(0.5, 2, SHAPE) if scaled else np.ones(SHAPE)
    down = 0.4 * rng.normal(size=(SHAPE[0], 1, 2)) * np.ones((1, SHAPE[1], 1))
    across = 0.4 * rng.normal(size=(1, SHAPE[1], 3)) * np.ones((SHAPE[0], 1, 1))
    return (
        tm.SiteVarying(
            lags * np.stack([unit / np.roll(unit, k + 1, axis) for k in range(lags.shape[2])], -1)
        )
        for axis, lags in enumerate((down, across))
    )


@pytest.mark.slow
@pytest.mark.parametrize("both", [True, False])
def test_the_smoother_the_causal_filter_and_the_innovations(both):
    rng = np.random.default_rng(0)
    horizontal, vertical = varying(rng, both)
    window, mean = (rng.normal(size=(1, 1, 1, 1)), tm.SiteVarying(rng.normal(size=(*SHAPE, 1))))
    if not both:
        vertical, window, mean = [0.5, -0.2], rng.normal(size=(3, 2, 1, 1)), None
    field = tm.AutoregressiveField(horizontal, vertical, 0.7, window, 0.3, mean=mean)
    truth, y = Lattice(field, SHAPE), with_gaps(rng, rng.normal(size=(*SHAPE, 1)))
    out, expected = tm.smooth(field, y), truth.smoothed(y)
    close(out.mean, expected["mean"])
    close(out.cov, expected["cov"])
    close(out.loglik, truth.loglik(y))
    close(tm.filter(field, y).mean, truth.sitewise(y, lambda i, j: (i <= 0) & (j <= 0))["mean"])
    close(tm.loglik(field.markov_form(), y), out.loglik)
    close(field.covariance((3, 4), (2, 1)), truth.cov[19, 11])
    noise = field.innovations(tm.simulate(field, jax.random.key(0), SHAPE, 4000).states)
    close(np.cov(np.reshape(noise, (4000, -1)).T), 0.7 * np.eye(20), 0.06)


def test_coefficients_that_do_not_commute_are_refused():
    horizontal, vertical = varying(np.random.default_rng(0))
    tm.AutoregressiveField(horizontal, vertical, 1, 1, 1)
    spoilt = np.array(horizontal.values)
    spoilt[3, 4, 1] += 0.01
    with pytest.raises(ValueError, match="do not commute"):
        tm.AutoregressiveField(tm.SiteVarying(spoilt), vertical, 1, 1, 1)
