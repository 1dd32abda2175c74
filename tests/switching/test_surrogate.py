"""A surrogate's errors beside those of the optimal filter."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import trimarkov_jax as tm
from tests.reference.models import close

KEY = jax.random.key(0)


def on_a_grid(persistence, y):
    """The filtered and smoothed means of stochastic volatility, of mean 0.5 and variance 1."""
    x = np.linspace(-5, 6, 301)
    move = norm.pdf(x, 0.5 + persistence * (x[:, None] - 0.5), (1 - persistence**2) ** 0.5)
    move /= move.sum(axis=1, keepdims=True)
    law, filtered = norm.pdf(x, 0.5), []
    for now in np.moveaxis(y, 1, 0):
        law = law * norm.pdf(now, 0, np.exp(x / 2))
        filtered.append(law / law.sum(axis=1, keepdims=True))
        law = filtered[-1] @ move
    smoothed = [filtered[-1]]
    for law in filtered[-2::-1]:
        smoothed.append(law * ((smoothed[-1] / (law @ move + 1e-300)) @ move.T))
    return (np.array(laws).swapaxes(0, 1) @ x[:, None] for laws in (filtered, smoothed[::-1]))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("persistence, excess", [(0.99, 0.2), (0.9, 0.05), (0.5, 0.05)])
def test_stochastic_volatility(persistence, excess):
    truth = tm.scenarios.stochastic_volatility(0.5, persistence, (1 - persistence**2) ** 0.5)
    model, runs = tm.surrogate(truth, KEY, 6), tm.simulate(truth, jax.random.key(1), 500, 100)
    ours = [verb(model, runs.observations) for verb in (tm.filter, tm.smooth)]
    best = on_a_grid(persistence, np.asarray(runs.observations))
    errors, least = (
        [np.mean((x - runs.states) ** 2) for x in means] for means in ([x.mean for x in ours], best)
    )
    assert 0.99 < errors[0] / least[0] < 1 + excess
    assert 0.99 < errors[1] / least[1] < 1 + 2 * excess
    close(model.filter_error / errors[0], 1, 0.06)
    close(model.smoother_error / errors[1], 1, 0.06)
    close(ours[0].cov.mean() / errors[0], 1, 0.06)
    close(model.state_variance, 1, 0.08)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_batch_of_vector_models_in_other_units_and_its_file(tmp_path):
    reading = 1e-3 * np.array([[1, 0], [1, 1]])
    truth = tm.LinearGaussian(
        [[0.6, 0.2], [0, 0.5]],
        1e4 * np.eye(2),
        reading,
        np.array([0.002, 0.02])[:, None, None] * np.eye(2),
        stationary=True,
        transition_offset=[1e4, 0],
    )
    with jax.enable_x64(False):
        model = tm.surrogate(truth, KEY, 3, steps=40, runs=2048)
    optimal = np.diagonal(tm.filter(truth, np.zeros((40, 2))).cov.mean(axis=1), 0, 1, 2)
    assert model.batch_shape == (2,)
    assert (model.filter_error / optimal > 0.93).all() and (
        model.filter_error / optimal < 1.1
    ).all()
    tm.save(tmp_path / "surrogate.json", model)
    loaded, y = tm.load(tmp_path / "surrogate.json"), np.full((5, 2), 25.0)
    assert repr(loaded) == repr(model) and "held-out" in repr(model)
    close(tm.filter(loaded, y).mean, tm.filter(model, y, method=tm.GPB2()).mean)


@pytest.mark.parametrize(
    "model, options, message",
    [
        (tm.scenarios.driven_linear, {}, "constant parameters"),
        (tm.scenarios.range_and_bearing, {}, "angles"),
        (tm.scenarios.sign_flips, {"regimes": 100}, "at most 64"),
        (lambda: tm.scenarios.sign_flips().hidden_markov(), {"runs": 64}, "no continuous state"),
        (lambda: tm.LinearGaussian(1e3, 1, 1, 1, 0, 1), {"runs": 64}, "not finite"),
    ],
)
def test_what_it_cannot_follow_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        tm.surrogate(model(), KEY, **options)
