import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference import dense, jumps
from tests.reference.enumeration import hidden_chain
from tests.reference.models import classical, close, joint_model


def test_decoupling_replaces_d_by_c_times_b():
    for ours, theirs in zip(
        tm.scenarios.jump_pairwise(0.4).decoupled().regimes,
        tm.scenarios.jump_pairwise(0).regimes,
        strict=True,
    ):
        close(ours.transition, theirs.transition)
        close(ours.transition_cov, theirs.transition_cov)


def last_move(model, steps, inputs):
    """E[v v'] for v = (1, x[T-2], y[T-2], x[T-1], y[T-1]), jointly with each last regime."""
    prior, second = hidden_chain(model.chain, np.zeros((steps, 2))), np.zeros((2, 5, 5))
    for path, weight in zip(prior.paths, prior.weights, strict=True):
        joint = dense.joint(jumps.along(model, path), steps, inputs)
        mean, cov, _ = joint.condition(
            np.vstack(np.hstack([joint.hidden, joint.observed])[-2:]), []
        )
        second[path[-1]] += weight * (np.pad(cov, (1, 0)) + np.outer([1, *mean], [1, *mean]))
    return second


def test_decoupling_classical_regimes_with_inputs_keeps_all_moments_but_one():
    regimes = [
        tm.LinearGaussian(f, 1, h, 2, 1, 1, transition_input=f) for f, h in ((0.5, 1), (-0.3, 0.6))
    ]
    model = tm.Switching(tm.MarkovChain([[0.7, 0.3], [0.4, 0.6]], [0.2, 0.8]), regimes)
    u = np.ones((3, 1))
    differs = abs(last_move(model, 3, u) - last_move(model.decoupled(u), 3, None)) > 1e-9
    assert np.argwhere(differs.any(0)).tolist() == [[1, 4], [4, 1]]


@pytest.mark.parametrize(
    ("gamma", "known", "gpb2", "exact"),
    [
        (0, 0.0569, (0.0586, 0.257), (0.0586, 0.257)),
        (0.4, 0.0566, (0.0585, 0.258), (0.0587, 0.265)),
    ],
)
@pytest.mark.optimised
@pytest.mark.slow
def test_table_5_1(gamma, known, gpb2, exact):
    """The means of 4,000 runs of an independent NumPy implementation, within three standard errors."""
    model = tm.scenarios.jump_pairwise(gamma)
    runs = tm.simulate(model, jax.random.key(0), 200, 4000)
    for used, method, (error, rate) in (
        (model, tm.KnownRegimes(runs.regimes), (known, 0)),
        (model, tm.GPB2(), gpb2),
        (model.decoupled(), tm.ExactSwitching(), exact),
    ):
        out = tm.filter(used, runs.observations, method=method)
        assert np.linalg.norm(out.mean - runs.states, axis=1).mean() / 200 == pytest.approx(
            error, abs=3e-4
        )
        assert np.mean(out.regime_probs.argmax(-1) != runs.regimes) == pytest.approx(rate, abs=3e-3)


RNG, CHAIN = np.random.default_rng(0), tm.MarkovChain(np.full((2, 2), 0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: tm.Switching(CHAIN, [classical(RNG), classical(RNG, m=3)]),
            r"regimes\[1\] is .* observation_dim = 3.*regimes\[0\]",
        ),
        (lambda: tm.Switching(CHAIN, [classical(RNG)]), "regimes must be a list of 2"),
        (
            lambda: tm.Switching(CHAIN, [[joint_model(RNG, "lagged")] * 2] * 2),
            "must be linear, and one list of K",
        ),
        (
            lambda: tm.filter(tm.scenarios.jump_pairwise(0.1), [0.0], method=tm.ExactSwitching()),
            r"decoupled\(\)",
        ),
        (
            lambda: tm.filter(tm.scenarios.sign_flips(), [0.0], method=tm.KnownRegimes([2])),
            "regimes must lie between 0 and 1",
        ),
        (
            lambda: tm.filter(tm.scenarios.sign_flips(), [0.0], method=tm.RaoBlackwell(5)),
            "key must be .* for RaoBlackwell",
        ),
        (
            lambda: tm.smooth(tm.scenarios.sign_flips(), [0.0], method=tm.Beam(2)),
            "Beam cannot smooth.*GPB2",
        ),
        (
            lambda: tm.Switching(
                CHAIN, [tm.LinearGaussian(0.95, 0.1, 1, 0.5, 0, 1)] * 2
            ).decoupled(),
            "no valid decoupled model",
        ),
        (
            lambda: tm.Switching(CHAIN, [tm.LinearGaussian(1.1, 1, 1, 1, 0, 1)] * 2).decoupled(),
            "stationary moments",
        ),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
