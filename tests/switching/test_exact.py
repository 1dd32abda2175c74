"""The families that `ExactSwitching` serves, against enumeration of all paths."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trimarkov_jax as tm
from tests.reference import jumps
from tests.reference.models import close, covariance, matrix
from tests.reference.transforms import check_gradient

KEY, EXACT = jax.random.key(0), tm.ExactSwitching()
Y = np.random.default_rng(0).normal(size=(4, 1))


def chain(count, seed=0):
    rng = np.random.default_rng(seed)
    return tm.MarkovChain(rng.dirichlet(np.full(count, 3), count), rng.dirichlet(np.ones(count)))


def regime(rng, kept, gamma):
    """With α - M γ = `kept`."""
    size = len(kept)
    f, noise = matrix(rng, size + 1), covariance(rng, size + 1)
    f[size:, :size] = gamma
    f[:size, :size] = kept + noise[:size, size:] / noise[size, size] @ f[size:, :size]
    first = rng.normal(size=size + 1), covariance(rng, size + 1)
    return tm.Pairwise(f, noise, *first, size, transition_offset=rng.normal(size=size + 1))


def of_family(family, seed=0, count=2):
    rng = np.random.default_rng(seed)

    def one():
        if family == "decoupled":
            return regime(rng, matrix(rng, 2), 0)
        if family == "renewed":
            return regime(rng, np.zeros((2, 2)), rng.normal(size=2))
        # y sees (1, 2) x alone, and what is kept of x lies along (2, -1).
        kept = np.outer([2, -1], 0.3 * rng.normal(size=2))
        return regime(rng, kept + 0.05 * (family == "leaking"), rng.normal() * np.array([1, 2]))

    return tm.Switching(chain(count, seed), [one() for _ in range(count)])


def check(model, y=Y, method=EXACT, **reference):
    filtered, smoothed = (verb(model, y, method=method) for verb in (tm.filter, tm.smooth))
    for t in range(len(y)):
        truth = jumps.posterior(model, y[: t + 1], **reference)
        size = filtered.mean.shape[-1]
        close(filtered.regime_probs[t], truth.probs[t], 1e-10)
        close(filtered.mean[t], truth.mean[t, :size], 1e-10)
        close(filtered.cov[t], truth.cov[t, :size, t, :size], 1e-10)
    t = np.arange(len(y))
    close(smoothed.loglik, truth.loglik, 1e-10)
    close(smoothed.pair_probs, truth.pairs, 1e-10)
    close(smoothed.mean, truth.mean[:, :size], 1e-10)
    close(smoothed.cov, truth.cov[t, :size, t, :size], 1e-10)
    close(smoothed.lag_cov, truth.cov[t[1:], :size, t[:-1], :size], 1e-10)
    return truth


@settings(max_examples=6)
@given(st.sampled_from(["renewed", "partly renewed"]), st.integers(0, 99))
def test_the_second_family_is_filtered_and_smoothed_exactly(family, seed):
    check(of_family(family, seed))


@pytest.mark.slow
def test_its_paths_and_its_gradient():
    model = of_family("partly renewed")
    truth = jumps.posterior(model, Y)
    assert (tm.decode(model, Y, method=EXACT) == truth.best).all()
    draws = tm.sample_posterior(model, Y, key=KEY, samples=20_000, method=EXACT)
    assert truth.frequencies_match(draws.regimes)
    check_gradient(
        lambda y: tm.loglik(model, y, method=EXACT), lambda y: jumps.posterior(model, y).loglik, Y
    )


def test_a_model_just_outside_it_is_refused_or_not_ok():
    model = of_family("leaking")
    assert abs(tm.loglik(model, Y) - jumps.posterior(model, Y).loglik) > 1e-7
    with pytest.raises(ValueError, match=r"γ\[k\] \(α\[j\]"):
        tm.filter(model, Y, method=EXACT)
    traced = jax.jit(lambda model: tm.filter(model, Y, method=EXACT).ok)
    assert not traced(model) and traced(of_family("partly renewed"))
    assert traced(of_family("decoupled"))
    table = [list(of_family("renewed", seed).regimes) for seed in (0, 1)]
    with pytest.raises(ValueError, match="one list"):
        tm.filter(tm.Switching(chain(2), table), Y, method=EXACT)


@pytest.mark.slow
def test_steps_that_are_each_of_one_family_need_not_be_exact_together():
    def alternating(*families):
        each = zip(*(of_family(name).regimes for name in families), strict=True)
        moves = ("transition", "transition_cov")
        return tm.Switching(
            chain(2),
            [
                own[0].replace({n: tm.TimeVarying([getattr(x, n) for x in own]) for n in moves})
                for own in each
            ],
        )

    check(alternating("renewed", "renewed", "decoupled", "decoupled"))
    with pytest.raises(ValueError, match="ExactSwitching needs"):
        tm.filter(alternating("decoupled", "renewed", "renewed", "renewed"), Y, method=EXACT)


@pytest.mark.slow
def test_many_regimes_merge_first_and_at_a_gap_do_as_gpb2():
    model = of_family("decoupled", count=4)
    check(model, Y[:3])
    y = np.random.default_rng(1).normal(size=(5, 12, 1))
    y[1:, 4], y[2:, 5], y[3, 0], y[4, -1] = np.nan, np.nan, np.nan, np.nan
    exact, kim = (tm.filter(model, y, method=method) for method in (EXACT, tm.GPB2()))
    jax.tree.map(lambda a, b: close(a, b, 1e-10), exact, kim)


def following(y):
    """A threshold model whose noise grows with y."""
    return [
        tm.Pairwise(
            jnp.array([[sign * jnp.tanh(y[0]), 0.3], [0, jnp.where(y[0] > 0, 0.6, -0.2)]]),
            jnp.array([[1, 0.4], [0.4, 0.5 + 0.2 * y[0] ** 2]]) * (1.5 + sign),
            jnp.zeros(2),
            jnp.eye(2),
            1,
            transition_offset=jnp.array([jnp.sin(y[0]), sign]),
        )
        for sign in (-0.8, 0.8)
    ]


def with_feedback():
    return tm.Switching(chain(2), following(jnp.ones(1)), coefficients=following)


def by_step(y):
    def along(model, path):
        moves = [following(jnp.array(y[t]))[j] for t, j in enumerate([*path[1:], 0])]
        names = ("transition", "transition_cov", "transition_offset")
        own = {n: tm.TimeVarying([getattr(x, n) for x in moves]) for n in names}
        return SimpleNamespace(**vars(model.regimes[path[0]]) | own)

    return along


@pytest.mark.slow
def test_coefficients_that_depend_on_the_last_observation():
    model = with_feedback()
    truth = check(model, along=by_step(Y))
    close(tm.loglik(model, Y, method=tm.Beam(16)), truth.loglik)
    known = tm.smooth(model, Y, method=tm.KnownRegimes([0, 1, 1, 0]))
    close(known.mean, jumps.dense.joint(by_step(Y)(model, [0, 1, 1, 0]), 4).smoothed(Y)[0][:, :1])
    close(tm.loglik(model, Y, method=tm.Bootstrap(50_000), key=KEY), truth.loglik, 0.01)
    state = tm.init(model, method=EXACT)
    for value in Y:
        state, out = tm.step(model, state, value)
    close(out.mean, truth.mean[-1, :1])
    with pytest.raises(ValueError, match="coefficients, cross_cov"):
        tm.fit(model, Y, method=tm.EM())


@pytest.mark.slow
def test_they_are_simulated_with_the_law_that_the_filter_assumes():
    runs = tm.simulate(with_feedback(), KEY, 6, 20_000)
    z, regimes = np.concatenate([runs.states, runs.observations], -1), np.asarray(runs.regimes)
    for j in range(2):
        moves = jax.vmap(following)(z[:, 3, 1:])[j]
        errors = z[:, 4] - (moves.transition @ z[:, 3, :, None])[..., 0] - moves.transition_offset
        white = np.linalg.solve(np.linalg.cholesky(moves.transition_cov), errors[..., None])
        own = white[regimes[:, 4] == j, :, 0]
        close(own.mean(axis=0), 0, 0.05)
        close(np.cov(own.T), np.eye(2), 0.06)


@pytest.mark.parametrize(
    "regimes, coefficients, message",
    [
        ([tm.LinearGaussian(1, 1, 1, 1, 0, 1)] * 2, following, "aligned Pairwise"),
        (None, lambda y: following(y)[:1], "a list of 2 Pairwise"),
    ],
)
def test_wrong_coefficients_are_named(regimes, coefficients, message):
    with pytest.raises(ValueError, match=message):
        given = regimes or following(jnp.ones(1))
        tm.filter(tm.Switching(chain(2), given, coefficients=coefficients), Y)
