"""Hamilton's model, and chains whose structure saves work."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trimarkov_jax as tm

from .harness import Race, jit

PEER_FITS = 16


def hamilton(series: int = 256, starts: int | None = None) -> Race:
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    # Hamilton's estimates for 135 quarters of US growth.
    lags = np.array([0.0135, -0.0575, -0.247, -0.2129])[None, :, None, None]
    truth = tm.HiddenMarkov(
        tm.MarkovChain([[0.7547, 0.2453], [0.0959, 0.9041]]),
        tm.HamiltonEmission([[-0.3588], [1.1635]], lags, 0.5914),
    )
    y = np.asarray(tm.simulate(truth, jax.random.key(0), 135, series).observations)

    def peers() -> list[Any]:
        return [MarkovAutoregression(one[:, 0], 2, 4, switching_ar=False) for one in y[:PEER_FITS]]

    def ours() -> Any:
        fit = tm.presets.hamilton(y, per_series=True, starts=starts)
        return fit.loglik, fit.model

    def statsmodels() -> np.ndarray:
        warnings.simplefilter("ignore")
        return np.array([peer.loglike(peer.fit(return_params=True)) for peer in peers()])

    def agree(ours: Any, theirs: np.ndarray) -> None:
        """The likelihood has several maxima. The peer must confirm ours, and they must be as high."""
        loglik, model = jax.tree.map(lambda x: np.asarray(x[:PEER_FITS]), ours)
        emission = model.emission
        parts = model.chain.transition[..., 0], emission.mean, emission.cov, emission.coefficients
        params = np.hstack([x.reshape(PEER_FITS, -1) for x in parts])
        confirmed = [peer.loglike(x) for peer, x in zip(peers(), params, strict=True)]
        np.testing.assert_allclose(loglik, confirmed, atol=1e-4)
        assert np.mean(loglik - theirs) > -0.01

    return Race(
        series,
        ours,
        {"statsmodels": statsmodels},
        peer_units={"statsmodels": PEER_FITS},
        agree=agree,
    )


def against_dense(chain: Any, transition: np.ndarray, initial: np.ndarray, count: int) -> Race:
    """dynamax smooths the chain of all the states, which come in one group for each of `count` regimes."""
    # Its other smoother drops predicted probabilities under 1e-8, and is off by 6e-4 here.
    from dynamax.hidden_markov_model import hmm_two_filter_smoother

    means, size = np.linspace(-3, 3, count), len(initial) // count
    model = tm.HiddenMarkov(chain, tm.GaussianEmission(means[:, None], np.ones((count, 1, 1))))
    y = tm.simulate(model, jax.random.key(0), 1000, 64).observations

    def ours(model: tm.HiddenMarkov) -> Any:
        out = tm.smooth(model, y, keep=("regime_probs", "loglik"))
        return out.regime_probs.reshape(*y.shape[:2], count, -1).sum(axis=-1), out.loglik

    def one(y: Any) -> Any:
        logs = jnp.repeat(jax.scipy.stats.norm.logpdf(y, means), size, axis=1)
        out = hmm_two_filter_smoother(jnp.asarray(initial), jnp.asarray(transition), logs)
        return out.smoothed_probs.reshape(-1, count, size).sum(axis=-1), out.marginal_loglik

    peers = {"dynamax": partial(jit(jax.vmap(one)), y)}
    if size > 1:
        emission = tm.GaussianEmission(
            np.repeat(means, size)[:, None], np.ones((len(initial), 1, 1))
        )
        dense = tm.HiddenMarkov(tm.MarkovChain(transition, initial), emission)
        peers["our dense chain"] = partial(ours, dense)
    return Race(y.size, partial(ours, model), peers)


def semi_markov(count: int = 4, longest: int = 100) -> Race:
    stays = np.random.default_rng(0).dirichlet(np.ones(longest), count)
    jumps, first = (1 - np.eye(count)) / (count - 1), np.full(count, 1 / count)
    transition = np.kron(np.eye(count), np.eye(longest, k=-1))
    transition[::longest] = (jumps[..., None] * stays).reshape(count, -1)
    chain = tm.SemiMarkovChain(jumps, stays, first)
    return against_dense(chain, transition, (first[:, None] * stays).ravel(), count)


def left_to_right(count: int = 64) -> Race:
    transition, initial = 0.94 * np.eye(count) + 0.06 * np.eye(count, k=1), np.eye(count)[0]
    transition[-1, -1] = 1
    return against_dense(tm.MarkovChain(transition, initial), transition, initial, count)


ROWS = {
    "hamilton": (
        "Hamilton's model, fitted to each of 256 series of 135 steps; for each fit",
        hamilton,
    ),
    "hamilton-once": ("The same from one start, as the peer fits it", lambda: hamilton(starts=1)),
    "semi-markov": ("Smoother, 4 regimes and 100 durations, 64 × 1,000", semi_markov),
    "left-to-right": ("Smoother of a left-to-right chain of 64 states, 64 × 1,000", left_to_right),
}
