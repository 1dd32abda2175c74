"""Every covered job: its C equals `jax.vmap`, ptxas accepts it, and XLA launches nothing in a time loop."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from benchmarks import discrete, linear
from benchmarks.gpu import deviceless, jobs
from tests.cuda.host import by_vmap, on_the_host, with_kernels
from tests.cuda.programs import recorded
from trimarkov_jax._engine.cuda import toolkit
from trimarkov_jax._verbs import execute

# A compiler that refuses a kernel gives a warning.
pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("error::RuntimeWarning")]
MOST_LAUNCHES = 40


def on_an_h100(programs):
    return [deviceless.launches(program(deviceless.lowered)) for program in list(programs)]


@pytest.fixture
def no_second_chance(monkeypatch):
    """Second attempts are compiled, but give NaN: one would hide a first kernel that fails."""
    merged = execute.merged

    def spoilt(ok, first, second):
        return merged(ok, first, jax.tree.map(lambda x: x * np.nan, second))

    monkeypatch.setattr(execute, "merged", spoilt)


@pytest.mark.parametrize("verb", jobs.VERBS)
@pytest.mark.parametrize("family", jobs.FAMILIES)
def test_inside_jit(family, verb, no_second_chance):
    expected = None
    for dtype, tolerance in jobs.TOLERANCES.items():
        job = jobs.job(family, verb, dtype)
        with jax.enable_x64(dtype == "float64"):
            if expected is None or verb == "simulate":  # each type has draws of its own
                with by_vmap():
                    expected = jax.device_get(job.jitted()(*job.args))
            with with_kernels():
                run = job.jitted()
                with on_the_host() as built:
                    actual = jax.device_get(run(*job.args))
                found = deviceless.launches(deviceless.lowered(run, *job.args))
        assert jobs.difference(actual, expected) < tolerance
        assert any(x.calls.value and x.loops_over(jobs.STEPS) for x in built)
        assert found.kernels and found.longest_loop < jobs.STEPS // 2
        assert verb != "filter" or found.total <= MOST_LAUNCHES
        # The branch with no second attempt copies no result.
        if family in ("linear", "hidden chain"):
            assert found.copied < jobs.SERIES * (jobs.STEPS - 1)


@pytest.mark.parametrize("number", range(len(jobs.FAMILIES)), ids=list(jobs.FAMILIES))
def test_alone_with_one_model_a_list_and_keep(number):
    job = jobs.listed(list(jobs.FAMILIES)[number], ("filter", "smooth")[number % 2])
    with by_vmap():
        expected = job.run(*job.args)
    with with_kernels(), recorded() as programs:
        with on_the_host():
            actual = job.run(*job.args)
        found = on_an_h100(programs)
    assert actual.ok.all() and jobs.difference(actual, expected) < 1e-9
    assert all(x.kernels and x.longest_loop < jobs.STEPS // 2 for x in found)
    assert 0 < sum(x.total for x in found) <= MOST_LAUNCHES


def test_the_last_example_of_the_readme_with_a_forecast():
    example = re.findall(r"```python\n(.*?)```", Path("README.md").read_text(), re.S)[-1]
    example = example.replace("runs = ", "ahead = tm.forecast(fit.model, nile, 3)\nruns = ")
    with jax.enable_x64(False), with_kernels(), recorded() as programs:
        with on_the_host():
            exec(example, names := {"jax": jax, "tm": tm})
        found = on_an_h100(programs)
    # Durbin and Koopman's estimates for the Nile.
    assert list(names["fit"].params.values()) == pytest.approx([1469.1, 15099], 1e-3)
    assert names["out"].ok.all() and names["ahead"].ok
    assert sum(x.kernels for x in found) >= 5 and max(x.longest_loop for x in found) < 50
    assert found[-1].kernels and found[-1].total <= MOST_LAUNCHES


def test_a_study_of_the_thesis_draws_and_scores_as_on_a_cpu():
    expected = jobs.study()
    with with_kernels(), recorded() as programs:
        with on_the_host():
            actual = jobs.study()
        found = on_an_h100(programs)
    assert jobs.difference(jobs.means_of(actual), jobs.means_of(expected)) < 1e-9
    assert sum(x.kernels for x in found) >= 4 and max(x.longest_loop for x in found) < 50


def batched_filter(states, kernels=None):
    model, y = linear.problem(64, 500, True, states)
    return deviceless.launches(
        deviceless.lowered(lambda y: tm.filter(model, y), y, kernels=kernels)
    )


def test_the_count_sees_the_launches_of_a_plain_loop():
    with with_kernels(), by_vmap():
        found = batched_filter(4)
    assert found.kernels == 0 and found.longest_loop == 500 and found.total > 5000


@pytest.mark.parametrize("states, fits", [(10, True), (11, False)])
def test_the_values_held_at_once_set_the_limit(states, fits):
    with with_kernels():
        assert batched_filter(states).kernels == fits


def test_the_headline_filter_writes_through_shared_memory_and_does_not_spill():
    with with_kernels():
        batched_filter(4, built := [])
    _, ptx, _, spilled = built[0]
    assert spilled == 0 and "ld.global.v2.f64" in ptx and ptx.count("st.shared.f64") == 4 + 16
    assert re.search(r"^\.version \d+\.0$", ptx, re.M)


def test_hundreds_of_logarithms_share_one_copy():
    model, y = discrete.problem(64, 100, 8)
    with with_kernels():
        deviceless.lowered(lambda y: tm.smooth(model, y), y, kernels=(built := []))
    most = max(built, key=lambda x: x.source.count("log("))
    assert most.source.count("log(") > 200 and most.ptx.count("\n") < 4 * most.source.count("\n")


def test_a_short_series_is_not_written_out_step_by_step():
    """Laplace's iterations hold whole series, whose loops a kernel would unroll."""
    model = tm.Generalized(tm.components.Level(0.1), "poisson")
    with with_kernels():
        deviceless.lowered(lambda y: tm.forecast(model, y, 4), np.ones(40), kernels=(built := []))
    assert max(x.source.count("\n") for x in built) < 3000


def test_a_kernel_that_a_compiler_refuses_gives_way_to_vmap_with_a_warning(monkeypatch):
    compile_it = toolkit.to_ptx
    monkeypatch.setattr(toolkit, "to_ptx", lambda source: compile_it(source + "?"))
    deviceless.assemble.cache_clear()
    with with_kernels(), pytest.warns(RuntimeWarning, match="through jax.vmap.*NVRTC refused"):
        assert batched_filter(2).kernels == 0


def test_xla_can_write_a_program_with_kernels_for_the_disk_cache():
    model = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1)
    with with_kernels():
        program = deviceless.lowered(lambda y: tm.loglik(model, y), np.zeros((8, 50, 1))).compile()
    assert b"trimarkov_" in program.runtime_executable().serialize()
