import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trimarkov_jax as tm
from tests.reference.enumeration import hidden_chain
from tests.reference.models import close


def two_states(p, q, initial=None):
    return tm.MarkovChain([[1 - p, p], [q, 1 - q]], initial)


@given(st.floats(1e-12, 1), st.floats(1e-12, 1))
def test_two_state_closed_forms(p, q):
    chain, law = two_states(p, q, [1, 0]), np.array([q, p]) / (p + q)
    power = law + (1 - p - q) ** 5 / (p + q) * np.array([[p, -p], [-q, q]])
    close(chain.n_step(5), power)
    close(chain.marginal(5), power[0])
    np.testing.assert_allclose(chain.stationary(), law, rtol=1e-12)
    np.testing.assert_allclose(chain.mean_return_times(), 1 / law, rtol=1e-12)
    assert chain.is_reversible()


def test_stationary_law_is_differentiable():
    close(jax.grad(lambda p: two_states(p, 0.3).stationary()[0])(0.2), -0.3 / 0.25)


@pytest.mark.filterwarnings("ignore:initial was left out")
def test_structure_of_a_reducible_chain():
    matrix = np.zeros((6, 6))
    matrix[0, [1, 4]] = matrix[5, [5, 0]] = 0.5
    matrix[1, 2] = matrix[2, 3] = matrix[3, 1] = matrix[4, 4] = 1
    chain = tm.MarkovChain(matrix, np.eye(6)[5])
    assert chain.classes() == [(0,), (1, 2, 3), (4,), (5,)]
    assert np.flatnonzero(chain.transient()).tolist() == [0, 5]
    assert np.flatnonzero(chain.absorbing()).tolist() == [4]
    assert chain.periods().tolist() == [0, 3, 3, 3, 1, 1]
    close(chain.mean_return_times(), [np.inf, 3, 3, 3, 1, np.inf])
    with pytest.raises(ValueError, match="initial is required.*not unique"):
        tm.MarkovChain(matrix)
    matrix[4] = np.eye(6)[1]
    assert tm.MarkovChain(matrix).stationary().tolist() == pytest.approx(
        [0, *[1 / 3] * 3, 0, 0], abs=0
    )


def test_reversed_chains_of_a_batch():
    chain = tm.MarkovChain(np.random.default_rng(0).dirichlet(np.ones(3), (2, 3)))
    law = np.linalg.matrix_power(chain.transition, 200)[:, 0, :, None]
    close(law * chain.reversed().transition, (law * chain.transition).swapaxes(1, 2))
    assert not chain.is_reversible().any()


def test_time_varying_chain():
    matrices = np.random.default_rng(1).dirichlet(np.ones(3), (4, 3))
    matrices[1, 0] = [0, 0.5, 0.5]
    chain = tm.MarkovChain(tm.TimeVarying(matrices), [0.2, 0.8, 0])
    truth = hidden_chain(chain, np.zeros((4, 3)))
    close(chain.marginal(3), truth.probs[3])
    assert truth.frequencies_match(tm.simulate(chain, jax.random.key(0), 4, 20_000).regimes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: tm.MarkovChain([[0.5, 0.4], [0.5, 0.5]]),
            r"transition must sum to one.*0.9 at index \(0,\)",
        ),
        (
            lambda: tm.MarkovChain([[1.5, -0.5], [0.5, 0.5]]),
            "transition has a negative probability",
        ),
        (lambda: tm.MarkovChain(np.eye(2), [1, 0, 0]), "initial must have shape"),
        (lambda: tm.MarkovChain(tm.TimeVarying([np.eye(2)])), "initial is required"),
        (lambda: tm.filter(two_states(0.1, 0.1), [1.0]), "no method can filter a MarkovChain"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
