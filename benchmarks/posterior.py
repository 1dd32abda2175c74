"""Effective draws a second over 256 local trends, against NumPyro's NUTS on dynamax's likelihood."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trimarkov_jax as tm
from trimarkov_jax._posterior.convergence import diagnosed

from . import page
from .harness import jit

SERIES, PEER_SERIES, MAPPED_SERIES, STEPS = 256, 4, 32, 100
CHAINS, WARMUP, DRAWS = 2, 200, 300
TRANSITION, OBSERVATION = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
START, MEDIANS, KEY = 100 * np.eye(2), np.array([0.3, 0.01, 1]), jax.random.key(0)


def trend(variances: Any) -> tm.LinearGaussian:
    noises = jnp.diag(variances[:2]), variances[2:, None]
    return tm.LinearGaussian(TRANSITION, noises[0], OBSERVATION, noises[1], np.zeros(2), START)


def log_prior(logs: Any) -> Any:
    return -0.5 * ((logs - np.log(MEDIANS)) ** 2).sum()


def of_variances(params: dict[str, Any]) -> Any:
    both = jnp.diagonal(params["transition_cov"], 0, -2, -1), params["observation_cov"][..., 0]
    return jnp.log(jnp.concatenate(both, axis=-1))


def prior_of_variances(params: dict[str, Any]) -> Any:
    logs = of_variances(params)
    return log_prior(logs) - logs.sum()


def ours(y: Any) -> Any:
    """The logarithms of the variances, with the axes (series, 3, chains, draws)."""
    posterior = tm.sample_parameters(
        trend(MEDIANS),
        y,
        key=KEY,
        free={"transition_cov": "diagonal", "observation_cov": True},
        log_prior=prior_of_variances,
        per_series=True,
        chains=CHAINS,
        warmup=WARMUP,
        draws=DRAWS,
    )
    return of_variances(posterior.params).transpose(2, 3, 0, 1)


def numpyro(together: bool) -> Callable[[Any], Any]:
    from dynamax import linear_gaussian_ssm as ssm
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
    from numpyro.infer import MCMC, NUTS

    def chain(y: Any, key: Any) -> Any:
        def potential(logs: Any) -> Any:
            noises = jnp.diag(jnp.exp(logs[:2])), jnp.exp(logs[2:, None])
            parts = np.zeros(2), START, TRANSITION, noises[0], OBSERVATION, noises[1]
            params = make_lgssm_params(*map(jnp.asarray, parts))
            return -ssm.lgssm_filter(params, y).marginal_loglik - log_prior(logs)

        kernel = NUTS(potential_fn=potential, dense_mass=True, max_tree_depth=8)
        sampler = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        sampler.run(key, init_params=jnp.log(MEDIANS))
        return sampler.get_samples()

    @jit
    def run(y: Any) -> Any:
        each = jnp.repeat(y, CHAINS, axis=0), jax.random.split(KEY, len(y) * CHAINS)
        draws = jax.vmap(chain)(*each) if together else jax.lax.map(lambda x: chain(*x), each)
        return draws.reshape(len(y), CHAINS, DRAWS, 3).transpose(0, 3, 1, 2)

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update its table")
    writes = parser.parse_args().write
    jax.config.update("jax_enable_x64", True)
    y = tm.simulate(trend(MEDIANS), KEY, STEPS, SERIES).observations
    calls = {
        "ours": partial(ours, y),
        "NumPyro, in turn": partial(numpyro(False), y[:PEER_SERIES]),
        "NumPyro, under vmap": partial(numpyro(True), y[:MAPPED_SERIES]),
    }
    rows, rates, moments = [], [], []
    for name, call in calls.items():
        seconds = []
        for _ in range(2):
            start, draws = time.perf_counter(), np.asarray(call())
            seconds.append(time.perf_counter() - start)
        ess = diagnosed(draws)[1]
        moments.append((draws.mean(axis=(2, 3)), draws.var(axis=(2, 3)) / ess))
        gap, spread = (own[:PEER_SERIES] for own in moments[0])
        assert (abs(gap - moments[-1][0][:PEER_SERIES]) < 5 * (2 * spread) ** 0.5).all(), name
        rates.append(ess.min(axis=1).sum() / seconds[1])
        figures = (
            f"{rates[-1]:,.0f}",
            f"{rates[0] / rates[-1]:.1f}×",
            *(f"{x:.1f}" for x in seconds),
        )
        rows.append([name, str(len(draws)), *figures])
    header = (
        "sampler",
        "series",
        "effective draws a second",
        "ratio",
        "first call, s",
        "second, s",
    )
    print(*page.lines(header, rows), sep="\n")
    if writes:
        page.write("posterior", header, rows, list(calls))


if __name__ == "__main__":
    main()
