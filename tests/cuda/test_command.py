"""`make gpu` stops with no card, and its parts work with the host in the card's place."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks.gpu import check, timing
from tests.cuda.host import on_the_host, with_kernels
from trimarkov_jax._engine import primitive
from trimarkov_jax._engine.cuda import schedule

needs_compiler = pytest.mark.skipif(shutil.which("g++") is None, reason="needs g++")


def test_with_no_card_it_says_so_and_stops():
    command, env = [sys.executable, "-m", "benchmarks.gpu"], os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "no CUDA card" in done.stderr and not done.stdout


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("how", ["jit", "alone", "padded", "cached"])
def test_the_check_passes_right_kernels_and_no_others(how):
    task = check.Task(how, "hidden chain")
    cpu = check.outcome(task)
    with with_kernels(), on_the_host():
        card = check.outcome(task)
    assert check.fault(task, card, cpu) is None
    assert check.fault(task, cpu, cpu) == "no kernel was built"
    for factor in (1 + 1e-6, np.nan):
        spoilt = card._replace(arrays=[x * factor for x in card.arrays])
        assert "differs from the CPU" in check.fault(task, spoilt, cpu)


@pytest.mark.slow
@needs_compiler
def test_the_timing_sets_the_kernels_beside_the_plain_path_and_dynamax(monkeypatch):
    def as_for_cuda(batch, *args):
        return schedule.run_kernels(batch, *args) if batch.gpu_kernels else batch.by_vmap(*args)

    names = (timing.HEADLINE, "linear filter, means alone")
    chosen = [case for case in timing.cases(70, 21) if case.name in names]
    with with_kernels(), on_the_host() as built, monkeypatch.context() as patch:
        patch.setattr(primitive, "run_blocks", as_for_cuda)
        means, whole = timing.rows(chosen, ThreadPoolExecutor(1), 2**20)
    assert sum(x.loops_over(21) and x.calls.value > 1 for x in built) == 2
    assert whole.agrees and means.agrees
    assert whole.dynamax is None and min(*whole[1:3], *means[1:5]) > 0
    assert len(means.cells()) == len(timing.HEADER)
