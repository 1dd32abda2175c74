import gc
import os
import tempfile
from importlib.metadata import version

import jax
import pytest
from hypothesis import HealthCheck, settings

# Most of the suite's time goes to tracing and compiling, so both are made cheaper. The notebooks, the
# wheel's check and the benchmarks run with XLA's defaults.
older_emitters = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + older_emitters)
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
programs = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ["TRIMARKOV_CACHE"] = programs.name
jax.config.update("jax_enable_x64", True)
settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def machine_code(request, monkeypatch):
    """Machine code is optimised only for the tests that run long, or that check rounding."""
    plain = request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", plain)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(plain))


@pytest.fixture(autouse=True)
def empty_disk_cache(monkeypatch):
    """A test may patch the package, which the key of a stored program does not see."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        monkeypatch.setenv("TRIMARKOV_CACHE", folder)
        yield


@pytest.fixture(autouse=True)
def room_for_programs():
    """The package frees its own programs when memory maps run short; the tests compile many more."""
    from trimarkov_jax._runtime import compiled, memory

    if memory.share_of_maps() > 0.45:
        for member in compiled.room.members:
            member.forget()
        jax.clear_caches()
        gc.collect()
