"""The first attempt at smoothing a chain is right, or else says that it is not `ok`."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import trimarkov_jax as tm
from tests.reference.enumeration import hidden_chain
from tests.reference.models import close

MEANS = np.array([-1.0, 0.5, 2])
EMISSION = tm.GaussianEmission(MEANS[:, None], [[[1.0]]])


def first_attempt(model, y):
    """The scaled recursions alone, with no second attempt to hide a failure."""
    method = tm.explain(tm.smooth, model, y).attempts[0].method
    assert type(method).__name__ == "Scaled"
    return tm.smooth(model, y, method=method)


@pytest.mark.parametrize(("dtype", "slack"), [(np.float64, 1e-9), (np.float32, 2e-3)])
@settings(max_examples=60)
@given(seed=st.integers(0, 2**16), size=st.sampled_from([1, 10, 100, 400]))
def test_with_impossible_moves_and_outliers(dtype, slack, seed, size):
    rng = np.random.default_rng(seed)
    moves = np.eye(3) + rng.uniform(size=(3, 3)) * (rng.uniform(size=(3, 3)) < 0.3)
    chain = tm.MarkovChain(moves / moves.sum(axis=1, keepdims=True), [0.5, 0.5, 0])
    y = (rng.normal(size=5) * size ** (1 if dtype == np.float64 else 0.6)).astype(dtype)
    model = jax.tree.map(lambda x: x.astype(dtype), tm.HiddenMarkov(chain, EMISSION))
    paths = hidden_chain(chain, norm.logpdf(y[:, None].astype(float), MEANS))
    out = first_attempt(model, y)
    assert out.ok or size > 1
    if out.ok:
        close(out.regime_probs, paths.probs, slack)
        close(out.pair_probs, paths.pairs, slack)
        close(out.loglik, paths.loglik, slack)
        assert out.regime_probs[0, 2] == 0


def test_a_regime_that_underflows_and_comes_back():
    """Each outlier loses one of the regimes, so neither pass alone sees a path of any weight."""
    chain = tm.MarkovChain(np.eye(3), [0.5, 0, 0.5])
    model, y = tm.HiddenMarkov(chain, EMISSION), np.array([300.0, -205, -205, -205, 300])
    assert not first_attempt(model, y).ok
    close(
        tm.smooth(model, y).regime_probs, hidden_chain(chain, norm.logpdf(y[:, None], MEANS)).probs
    )


@pytest.mark.slow
def test_long_stays_over_a_long_series_need_no_second_attempt():
    chain = tm.SemiMarkovChain.poisson((1 - np.eye(3)) / 2, [3, 20, 60], 130)
    model = tm.HiddenMarkov(chain, EMISSION)
    y = tm.simulate(model, jax.random.key(0), 3000, 2).observations
    names = ("regime_probs", "aux_probs", "pair_probs", "loglik")
    quick, guarded = (
        first_attempt(model, y),
        tm.smooth(model, y, keep=(*names, "step_loglik")),
    )
    assert quick.ok.all() and (quick.regime_probs >= 0).all()
    for name in names:
        close(getattr(quick, name), getattr(guarded, name), 1e-12)
