"""Programs written for a release keep working."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.models import close
from tests.released import surface

RELEASED = json.loads(surface.RECORD.read_text())
# Defaults that have changed. The changelog gives the upgrade step of each.
CHANGED = {"tm.fit": {"keyword starts=1": "keyword starts=None"}}
KEPT_IN_PLACE = {"tm.Estimate": 2}
LEVEL, Y = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1), np.array([1.0, np.nan, 3, 2])
CHAIN = tm.HiddenMarkov(
    tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]]), tm.GaussianEmission([[0], [2]], [[[1]], [[2]]])
)


def test_every_released_name_takes_its_arguments():
    now = surface.names()
    for name, old in RELEASED.items():
        if not name.startswith("tm."):
            continue
        assert name in now
        old = [CHANGED.get(name, {}).get(x, x) for x in old]
        by_position = [x for x in old if not x.startswith(("keyword ", "*"))]
        by_position = by_position[: KEPT_IN_PLACE.get(name)]
        assert now[name][: len(by_position)] == by_position, name
        assert set(old) <= set(now[name]), name
        assert all("=" in x or x[0] == "*" for x in set(now[name]) - set(old)), name


def test_every_released_flag_is_there():
    now = surface.flags()
    for flag, old in RELEASED.items():
        if not flag.startswith("tm."):
            assert set(old["choices"]) <= set(now[flag]["choices"]), flag
            assert (now[flag]["default"], now[flag]["values"]) == (old["default"], old["values"])


@pytest.mark.parametrize(
    ("base", "model"),
    [(tm.Kalman, LEVEL), (tm.ForwardBackward, CHAIN), (tm.GPB2, tm.scenarios.jump_pairwise())],
)
def test_a_subclass_adds_an_estimate_to_a_step(base, model):
    class Mine(base):
        def step(self, model, belief, y):
            belief, fields = super().step(model, belief, y)
            return belief, fields.named() | {"doubled": 2 * fields.step_loglik}

    out = tm.filter(model, Y, method=Mine(), keep=("doubled", "loglik"))
    close(out.extras["doubled"].sum(), 2 * out.loglik)
    ours, theirs = (tm.smooth(model, Y, method=method) for method in (Mine(), base()))
    jax.tree.map(close, ours, theirs)


def test_a_method_smooths_with_end_and_backward():
    class RunningSums(tm.Method):
        def init(self, model, key):
            return jnp.zeros(1)

        def step(self, model, belief, y):
            fields = {"mean": belief + y.value, "predicted_sum": belief, "seen": y.observed}
            return belief + y.value, fields | {"step_loglik": -y.value.sum()}

        def end(self, model, belief):
            return belief

        def backward(self, model, belief, y, message):
            return message, {"mean": message - belief}

    out = tm.smooth(LEVEL, Y, method=RunningSums(), keep=("mean", "predicted_sum", "loglik"))
    close(out.mean[:, 0], [6, 5, 5, 2])
    close(out.extras["predicted_sum"][:, 0], [0, 1, 1, 4])
    close(out.loglik, -6)


def test_a_method_fits_by_em_through_the_steps_of_another():
    class Delegate(tm.Method):
        def init(self, model, key):
            return tm.Kalman().init(model, key)

        def step(self, model, belief, y):
            belief, fields = tm.Kalman().step(model, belief, y)
            return belief, fields

        def end(self, model, belief):
            return tm.Kalman().end(model, belief)

        def backward(self, model, belief, y, message):
            message, fields = tm.Kalman().backward(model, belief, y, message)
            return message, fields

    options = {"free": "observation_cov", "method": tm.EM(3)}
    ours, theirs = (tm.fit(LEVEL, Y, inference=x, **options) for x in (Delegate(), None))
    close(ours.history, theirs.history)
