"""What only a fresh process shows: the first use, several devices, and a JAX that lacks a name."""

import subprocess
import sys

import pytest

START = """
import sys, warnings
import equinox, optax, jax, numpy as np
from jax.experimental import checkify
jax.config.update("jax_enable_x64", True)
"""
LOGLIK = """
import trimarkov_jax as tm
def loglik(r):
    return tm.loglik(tm.LinearGaussian(1, 1, 1, r, 0, 1), np.ones((2, 1, 1))).sum()
"""


def run(code):
    subprocess.run([sys.executable, "-c", START + code], check=True)


@pytest.mark.parametrize(
    "name",
    [
        "jax.experimental.scheduling_groups",
        "jax.experimental.xla_metadata",
        "jax.interpreters.partial_eval.dce_jaxpr",
        "jax.core.eval_context",
        "jax.extend.core.get_opaque_trace_state",
        "jax.interpreters.batching.primitive_batchers",
    ],
)
@pytest.mark.slow
def test_without_an_unstable_name_the_plain_path_runs_with_one_warning(name):
    run(f"""
owner, _, leaf = {name!r}.rpartition(".")
vars(__import__(owner, fromlist=[leaf])).pop(leaf)
if {name!r} in sys.modules:
    sys.modules[{name!r}] = None
catcher = warnings.catch_warnings(record=True, action="always")
said = catcher.__enter__()
{LOGLIK}
value, slope = jax.value_and_grad(loglik)(1.0)
np.testing.assert_allclose([value, slope], [-np.log(4 * np.pi) - 0.5, -0.25])
assert "map_series" not in str(jax.make_jaxpr(loglik)(1.0))
assert [leaf in str(x.message) for x in said] == [True], said
""")


def test_the_plain_path_loads_none_of_the_kernels():
    run(f"""
import os
os.environ["TRIMARKOV_KERNELS"] = "0"
warnings.simplefilter("error")
{LOGLIK}
np.testing.assert_allclose(loglik(1.0), -np.log(4 * np.pi) - 0.5)
assert "trimarkov_jax._engine.cpu" not in sys.modules
""")


def test_a_first_use_inside_jit_compiles_once():
    run(f"""
{LOGLIK}
traces = []
jitted = jax.jit(lambda r: traces.append(r) or loglik(r))
jitted(1.0), jitted(2.0)
assert len(traces) == 1
""")


@pytest.mark.slow
def test_explicit_sharding():
    run("""
import trimarkov_jax as tm
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("series",), (AxisType.Explicit,))
model, y = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1), np.sin(np.arange(18.0)).reshape(6, 3, 1)
spread = jax.device_put(y, NamedSharding(mesh, PartitionSpec("series")))

def work(model, y):
    slope = jax.grad(lambda m: tm.loglik(m, y).sum())(model).transition
    return tm.filter(model, y).mean, slope

expected = work(model, y)
results = [jax.jit(work)(model, spread), (tm.filter(model, spread).mean, expected[1])]
with jax.set_mesh(mesh):
    results.append(jax.jit(work)(tm.LinearGaussian(0.9, 1, 1, 2, 0, 1), spread))
    results.append((jax.jit(jax.vmap(lambda y: tm.filter(model, y).mean))(spread), expected[1]))
for mean, slope in results:
    np.testing.assert_allclose(mean, expected[0], 1e-12)
    np.testing.assert_allclose(slope, expected[1], 1e-12)
    assert mean.sharding.spec[0] == "series"
""")
