"""A loop over large arrays is still one kernel, and fills them rightly."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from benchmarks import operations
from tests.reference.models import classical, close, with_gaps

LONG_JOBS = """
import jax, numpy as np, trimarkov_jax as tm
model = tm.LinearGaussian(0.5 * np.eye(4), np.eye(4), np.eye(2, 4), np.eye(2), np.zeros(4), np.eye(4))
y = np.zeros((200_000, 2))
jax.jit(tm.smooth).lower(model, y).compile()
jax.jit(jax.grad(tm.loglik)).lower(model, y).compile()
"""


@pytest.mark.slow
def test_xla_does_not_split_the_step_of_a_long_series_into_tasks():
    """The compiled text does not show it. Only XLA's log does, from JAX 0.12.2."""
    log = {"TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "thunk_emitter=3"}
    done = subprocess.run(
        [sys.executable, "-c", LONG_JOBS], env=os.environ | log, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert not [line for line in done.stderr.splitlines() if "independent kernels" in line]


@pytest.mark.slow
@pytest.mark.parametrize(("series", "steps"), [(1, 5000), (70, 150)])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_the_smoother_and_the_gradient_are_the_textbooks(series, steps, gaps):
    rng = np.random.default_rng(0)
    model = classical(rng, batch=(series,))
    y = with_gaps(rng, rng.normal(size=(series, steps, 2)), gaps)
    out = tm.smooth(model, y)
    expected = jax.jit(jax.vmap(operations.rauch_tung_striebel))(model, y)
    for actual, wanted in zip((out.mean, out.cov, out.loglik), expected, strict=True):
        close(actual, wanted)

    def slope(loglik):
        return jax.jit(jax.grad(lambda model: loglik(model, y).sum()))(model).transition

    close(slope(tm.loglik), slope(lambda *args: jax.vmap(operations.kalman)(*args)[2]))
