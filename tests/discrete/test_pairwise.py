import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import trimarkov_jax as tm
from tests.reference.enumeration import Paths
from tests.reference.models import close


@pytest.mark.slow
@pytest.mark.parametrize("labels", [1, 2])
def test_tables_with_a_missing_symbol(labels):
    rng, hidden = np.random.default_rng(0), 2 * labels
    table = rng.dirichlet(np.ones(hidden * 3), (hidden, 3)).reshape(hidden, 3, hidden, 3)
    first = rng.dirichlet(np.ones(hidden * 3)).reshape(hidden, 3)
    shape = (2, 2, 3) if labels > 1 else (2, 3)
    model = (tm.DiscreteTriplet if labels > 1 else tm.DiscretePairwise)(
        table.reshape(2 * shape), first.reshape(shape)
    )

    def joint(x, y):
        return first[x[0], y[0]] * table[x[:-1], y[:-1], x[1:], y[1:]].prod()

    truth = Paths(hidden, 4, lambda x: np.log(sum(joint(x, [2, gap, 0, 1]) for gap in range(3))))
    out = tm.smooth(model, [2, np.nan, 0, 1])
    close(out.loglik, truth.loglik)
    close(out.regime_probs, truth.probs.reshape(4, 2, labels).sum(2))
    close(out.pair_probs, truth.pairs.reshape(3, 2, labels, 2, labels).sum((2, 4)))
    if labels > 1:
        close(out.aux_probs, truth.probs.reshape(4, 2, 2).sum(1))
    best = Paths(hidden, 4, lambda x: np.log(joint(x, [2, 1, 0, 1]))).best
    assert (tm.decode(model, [2, 1, 0, 1]) == best // labels).all()
    runs = tm.simulate(model, jax.random.key(0), 2, 20_000)
    states = runs.regimes if labels == 1 else 2 * runs.regimes + runs.aux
    pairs = Paths(hidden * 3, 2, lambda z: np.log(joint(z // 3, z % 3)))
    assert pairs.frequencies_match(3 * states + runs.observations[..., 0])


def test_real_observations_that_depend_on_both_regimes_and_drive_them():
    means, y = np.array([[0, 2], [-1, 1]]), np.array([0.3, 1.5, -0.7, 0.2])

    def switch(y):
        stay = jax.nn.sigmoid(y[0] * jnp.array([1, -2]))
        return jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])

    chain = tm.MarkovChain(np.full((2, 2), 0.5), [0.4, 0.6])
    model = tm.PairwiseChain(
        chain, tm.GaussianEmission(means.reshape(4, 1), np.ones((4, 1, 1))), switch
    )

    def log_joint(x):
        moves = [switch(y[t : t + 1])[x[t], x[t + 1]] for t in range(3)]
        return (
            np.log([chain.initial[x[0]], *moves]).sum()
            + stats.norm.logpdf(y, means[[x[0], *x[:-1]], x]).sum()
        )

    truth, out = Paths(2, 4, log_joint), tm.smooth(model, y)
    close(out.loglik, truth.loglik)
    close(out.pair_probs, truth.pairs)
    assert (tm.decode(model, y) == truth.best).all()
