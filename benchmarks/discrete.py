"""Hidden Markov chains with scalar Gaussian emissions."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trimarkov_jax as tm

from .harness import Race, as_called, batched, jit, mesh


def problem(series: int, steps: int, count: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    transition = 0.8 * np.eye(count) + 0.2 * rng.dirichlet(np.ones(count), count)
    chain = tm.MarkovChain(transition, np.full(count, 1 / count))
    emission = tm.GaussianEmission(
        np.linspace(-3, 3, count)[:, None], rng.uniform(0.5, 2, (count, 1, 1))
    )
    return tm.HiddenMarkov(chain, emission), jnp.asarray(2 * rng.normal(size=(series, steps, 1)))


def smoother(series: int, count: int) -> Race:
    from dynamax.hidden_markov_model import hmm_smoother
    from hmmlearn.hmm import GaussianHMM

    model, y = problem(series, 1000, count)

    def ours(model: Any, y: Any) -> Any:
        out = tm.smooth(model, y, keep=("regime_probs", "loglik"), mesh=mesh())
        return out.regime_probs, out.loglik.sum()

    def one(model: Any, y: Any) -> Any:
        chain, emission = model.chain, model.emission
        logs = jax.scipy.stats.norm.logpdf(y, emission.mean[:, 0], jnp.sqrt(emission.cov[:, 0, 0]))
        out = hmm_smoother(chain.initial, chain.transition, logs)
        return out.smoothed_probs, out.marginal_loglik

    @jit
    def dynamax(model: Any, y: Any) -> Any:
        probs, logliks = batched(one, (None, 0))(model, y)
        return probs, logliks.sum()

    peer, flat = GaussianHMM(count, "diag", implementation="scaling"), np.array(y).reshape(-1, 1)
    peer.startprob_ = np.array(model.chain.initial)
    peer.transmat_ = np.array(model.chain.transition)
    peer.means_, peer.covars_ = np.array(model.emission.mean), np.array(model.emission.cov[:, 0])

    def hmmlearn() -> Any:
        loglik, probs = peer.score_samples(flat, [1000] * series)
        return probs.reshape(series, 1000, count), loglik

    return Race(
        series * 1000,
        as_called(ours, model, y),
        {"dynamax": partial(dynamax, model, y), "hmmlearn": hmmlearn},
        data=y,
    )


ROWS = {
    "hmm": ("Hidden Markov smoother, 1,024 × 1,000, 4 states", partial(smoother, 1024, 4)),
    "hmm64": ("The same, 256 × 1,000, 64 states", partial(smoother, 256, 64)),
}
