"""What the host does around a GPU's programs: it reads no data, and asks for full precision."""

import contextlib
import re
import shutil
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trimarkov_jax as tm
from benchmarks import discrete, linear
from benchmarks.gpu import jobs
from benchmarks.operations import as_on_a_gpu
from tests.cuda.host import by_vmap, on_the_host, with_kernels
from tests.cuda.programs import recorded
from tests.reference.models import close, with_gaps
from tests.reference.transforms import compilations
from trimarkov_jax._engine.cuda import schedule, toolkit
from trimarkov_jax._runtime import store
from trimarkov_jax._studies import study

KEY = jax.random.key(0)
SERIES, STEPS = 37, 53
needs_compiler = pytest.mark.skipif(shutil.which("g++") is None, reason="needs g++")


@contextlib.contextmanager
def arrays_read():
    """The sizes of the JAX arrays that NumPy is given. On a CPU, JAX's own guard sees no transfer."""
    sizes, concrete = [], type(jnp.zeros(0))

    class Watched:
        def __init__(self, fn):
            self.fn = fn

        def __call__(self, *args, **options):
            sizes.extend(x.size for x in jax.tree.leaves(args) if type(x) is concrete)
            return self.fn(*args, **options)

        def __getattr__(self, name):
            return getattr(self.fn, name)

    names = "asarray array isnan isfinite isinf pad take concatenate where".split()  # noqa: SIM905
    with mock.patch.multiple(np, **{name: Watched(getattr(np, name)) for name in names}):
        yield sizes


def counts():
    return tm.HiddenMarkov(discrete.problem(1, 1, 2)[0].chain, tm.PoissonEmission([[1], [4]]))


CALLS = {
    "filter": lambda y: tm.filter(linear.problem(SERIES, 1, True, 2, 1)[0], y),
    "inputs": lambda y: tm.smooth(
        tm.LinearGaussian(0.9, 1, 1, 2, 0, 1, observation_input=1), y, inputs=jnp.nan_to_num(y)
    ),
    "counts": lambda y: tm.smooth(counts(), y),
    "arima": lambda y: tm.loglik(tm.components.ARIMA((1, 1, 0), ar=[0.5], variance=1), y),
    "forecast": lambda y: tm.forecast(tm.LinearGaussian(1, 1, 1, 2, diffuse=True), y, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CALLS)
def test_data_and_results_stay_on_the_device(name, dtype):
    rng = np.random.default_rng(0)
    y = jnp.asarray(with_gaps(rng, rng.poisson(2, (SERIES, STEPS, 1))), dtype)
    with arrays_read() as sizes:
        expected = CALLS[name](y)
    assert max(sizes) >= y.size
    with as_on_a_gpu(), arrays_read() as sizes:
        actual = CALLS[name](y)
    assert max(sizes) < y.size // 4
    assert jobs.difference(actual, expected) < jobs.TOLERANCES[dtype.__name__]


def test_the_device_pads_to_a_size_that_is_compiled():
    model, y = linear.problem(SERIES + 2, STEPS + 2, True, 2, 1)
    model = model.replace(transition_offset=tm.TimeVarying(jnp.ones((STEPS + 2, 2))))
    fewer = jax.tree.map(lambda x: x[:SERIES] if len(x) == SERIES + 2 else x, model)
    with as_on_a_gpu():
        whole = tm.filter(model, y)
        with compilations() as events:
            part = tm.filter(fewer, y[:SERIES, :STEPS])
    assert events and not any("_filter" in event["fun_name"] for event in events)
    close(part.mean, whole.mean[:SERIES, :STEPS])


@pytest.mark.parametrize(
    "value, message",
    [(np.inf, r"y is infinite at index \(2, 1, 0\)"), (0.5, r"holds 0.5 at index \(2, 1, 0\)")],
)
def test_bad_data_on_the_device_are_named_as_on_the_host(value, message):
    with as_on_a_gpu(), pytest.raises(ValueError, match=message):
        tm.filter(counts(), jnp.ones((3, 4, 1)).at[2, 1].set(value))


def chunks_of(memory, estimator, runs):
    """The size that a study chooses, from which it does not go on."""
    with (
        mock.patch.object(study, "accelerator_bytes", lambda: memory),
        mock.patch.object(study, "Runner", side_effect=StopAsyncIteration) as runner,
        as_on_a_gpu(),
        pytest.raises(StopAsyncIteration),
    ):
        model = linear.problem(1, 1, False)[0]
        tm.study(model, {"it": estimator}, key=KEY, runs=runs, steps=200, verb="smooth")
    return runner.call_args.args[4]


def test_a_study_sizes_its_chunks_by_the_memory_of_the_device():
    kept = 200 * (4 + 16) * 8  # the means and covariances of one run
    large, small = (chunks_of(gib * 2**30, tm.Kalman(), 10**7) for gib in (60, 6))
    assert 65_536 <= large < 60 * 2**30 / 4 / kept and 9 < large / small < 11
    assert chunks_of(60 * 2**30, tm.Kalman(), 5000) == 5000
    particles = 200 * 1000 * 4 * 8
    assert 1 <= chunks_of(60 * 2**30, tm.Bootstrap(1000), 10**7) < 60 * 2**30 / 4 / particles


@needs_compiler
def test_the_disk_cache_holds_a_program_with_kernels_apart_from_one_without(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_current", [])
    tm.cache_compiled(tmp_path)
    model, y = linear.problem(SERIES, STEPS, False, 1, 1)
    with as_on_a_gpu():
        expected = tm.filter(model, y)
    for is_stored in (False, True):
        with with_kernels(), on_the_host() as built, arrays_read() as sizes:
            actual = tm.filter(model, y)
        assert bool(built) != is_stored and max(sizes) < y.size // 4
        assert jobs.difference(actual, expected) < 1e-12 and not actual.mean.committed


@needs_compiler
def test_the_guarded_kernel_takes_the_series_that_the_first_leaves_and_no_other():
    """A constant level, whose law after n values is known. The last prior is no covariance."""
    prior, y = np.array([1, 1e17, -1]), np.array([1.0, 2, 6])
    variance = 1 / (1 / prior[:2] + 3)

    def smoothed(prior):
        return tm.smooth(tm.LinearGaussian(1, 0, 1, 1, 0, prior[:, None, None]), y)

    with with_kernels(), on_the_host() as built:
        out = jax.block_until_ready(jax.jit(smoothed)(prior))
    assert [x.calls.value for x in built] == [1, 1] and out.ok.tolist() == [True, True, False]
    close(out.cov[:2, :, 0, 0], np.tile(variance[:, None], 3))
    close(out.mean[:2, :, 0], np.tile(9 * variance[:, None], 3))


@needs_compiler
def test_kernels_under_a_mesh_and_a_callers_vmap():
    model, y = linear.problem(6, 20, False, 2, 1)
    expected = tm.loglik(model, y)
    with with_kernels(), on_the_host() as built:
        close(tm.loglik(model, y, mesh=jax.devices()[:1]), expected)
        close(jax.jit(jax.vmap(lambda y: tm.loglik(model, y)))(y), expected)
    assert sum(x.calls.value for x in built) == 2


@needs_compiler
def test_one_long_series_stores_no_more_than_its_own_steps():
    model, y = linear.problem(1, 1, False, 2, 1)[0], jax.ShapeDtypeStruct((10**6, 1), float)
    with with_kernels(), on_the_host():
        program = jax.jit(lambda y: tm.smooth(model, y).mean).lower(y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10**6 * 8 * 40


def for_cuda(fn, *args):
    return jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def test_the_kernels_are_on_unless_turned_off_or_exported(monkeypatch):
    model, y = linear.problem(3, 20, False, 2, 1)
    monkeypatch.setattr(schedule, "to_ptx", lambda source: source)
    with with_kernels():
        assert "xla.gpu.ptx" in for_cuda(lambda y: tm.filter(model, y), y)
        exported = jax.export.export(jax.jit(lambda y: tm.loglik(model, y)), platforms=["cuda"])(y)
        assert "xla.gpu.ptx" not in exported.mlir_module()
        with by_vmap():
            assert "xla.gpu.ptx" not in for_cuda(lambda y: tm.filter(model, y), y)


def test_with_no_nvrtc_a_warning_names_what_to_install_if_the_card_is_nvidias(monkeypatch):
    monkeypatch.setattr(toolkit, "_nvrtc", toolkit._nvrtc.__wrapped__)
    monkeypatch.setattr(toolkit.ctypes, "CDLL", mock.Mock(side_effect=OSError))
    monkeypatch.setattr(toolkit, "_releases", lambda: [])
    assert not toolkit.is_installed.__wrapped__()
    monkeypatch.setattr(toolkit, "_releases", lambda: [13])
    model, y = linear.problem(3, 20, False, 2, 1)
    uncached = mock.patch.object(toolkit, "is_installed", toolkit.is_installed.__wrapped__)
    with as_on_a_gpu(), uncached, pytest.warns(RuntimeWarning, match=r"jax\[cuda13\]"):
        assert "xla.gpu.ptx" not in for_cuda(lambda y: tm.filter(model, y), y)


def each_verb(family):
    model, method = jobs.FAMILIES[family]()
    y = tm.simulate(model, KEY, 30, 3).observations
    for verb in (tm.filter, tm.smooth):
        verb(model, y, method=method)
    return y


def fits():
    y = each_verb("linear")
    start = linear.problem(1, 1, False, 2, 2)[0]
    for method in (tm.LBFGS(), tm.EM()):
        str(tm.fit(start, y, method=method, max_steps=2))
    chain = discrete.problem(1, 1, 2)[0]
    tm.fit(chain, y[..., :1], max_steps=2)
    tm.fit(tm.components.Level() + tm.components.Noise(), y[..., :1], per_series=True)


def other_methods():
    for family in ("hidden chain", "imm", "extended"):
        each_verb(family)
    model = jobs.FAMILIES["extended"]()[0]
    methods = {"unscented": tm.Unscented(), "particles": tm.Bootstrap(8)}
    tm.study(model, methods, key=KEY, runs=4, steps=10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("calls", [fits, other_methods])
def test_no_product_in_float32_is_left_to_tf32(calls):
    """Whatever the caller's default is. A kernel has no such product, so this is without them."""
    with (
        jax.enable_x64(False),
        jax.default_matmul_precision("tensorfloat32"),
        as_on_a_gpu(),
        recorded() as programs,
    ):
        calls()
        assert_full_precision([program(for_cuda) for program in list(programs)])


@pytest.mark.slow
@pytest.mark.parametrize("path", [contextlib.nullcontext, by_vmap])
@pytest.mark.parametrize("family", ["linear", "hidden chain", "gpb2", "unscented"])
def test_nor_in_a_callers_gradient(family, path):
    model, method = jobs.FAMILIES[family]()

    def loss(model, y):
        out = tm.smooth(model, y, method=method)
        law = out.regime_probs if out.mean is None else out.mean
        return (law**2).sum() + tm.loglik(model, y, method=method).sum()

    with jax.enable_x64(False), as_on_a_gpu(), path():
        model = jax.tree.map(lambda x: np.asarray(x, np.float32), model)
        y = jnp.ones((3, 20, model.observation_dim))
        assert_full_precision([for_cuda(jax.grad(loss), model, y)])


def assert_full_precision(texts):
    pattern = r"stablehlo\.(?:dot_general|dot|convolution)\b.*xf32>.*"
    products = re.findall(pattern, "\n".join(texts))
    assert len(products) > 5 and [x for x in products if x.count("HIGHEST") < 2] == []
