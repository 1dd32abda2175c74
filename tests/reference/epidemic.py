"""A small epidemic with binomial moves, and its exact likelihood by a sum over all its states."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import binom, poisson
from scipy import stats

import trimarkov_jax as tm

PEOPLE, FIRST = 30, 2
CASES = np.array([2, 5, 7, 12, 17, 16, 15, 10, 9, 7, 4, 5, 2, 1, 1], float)


def build(params, density=False):
    contact, recovery = params.get("contact", 0.9), params.get("recovery", 0.2)

    def odds(x):
        return jnp.stack([-jnp.expm1(-contact * (x[1] + 0.1) / PEOPLE), recovery])

    def move(key, x, u):
        infected, recovered = jax.random.binomial(key, x, odds(x))
        return x + jnp.stack([-infected, infected - recovered])

    def log_move(x, after, u):
        return binom.logpmf(jnp.stack([x[0] - after[0], (x - after).sum()]), x, odds(x)).sum()

    return tm.StateSpace(
        lambda key: jnp.array([PEOPLE - FIRST, FIRST], float),
        move,
        lambda x, y, u: poisson.logpmf(y[0], params.get("seen", 1) * x[1] + 0.5),
        log_transition=log_move if density else None,
    )


def loglik(y, contact=0.9, recovery=0.2, seen=1):
    n = np.arange(PEOPLE + 1)
    caught = stats.binom.pmf(n[:, None, None], n[:, None], -np.expm1(-contact * (n + 0.1) / PEOPLE))
    remain = stats.binom.pmf(n, n[:, None], 1 - recovery)
    law, total = np.outer(n == PEOPLE - FIRST, n == FIRST) * 1.0, 0
    for count in y:
        law = law * stats.poisson.pmf(count, seen * n + 0.5)
        total += np.log(law.sum())
        each, law = (law / law.sum() * caught) @ remain, 0 * law
        for k in n:
            law[: PEOPLE + 1 - k, k:] += each[k, k:, : PEOPLE + 1 - k]
    return total
