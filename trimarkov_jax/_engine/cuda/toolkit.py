"""NVRTC, from the package that JAX's CUDA install brings or else from a local toolkit."""

import contextlib
import ctypes
import functools
import importlib.util
import re
import warnings
from pathlib import Path

_OLDEST_CARDS = {13: 75, 12: 60}
"""For each release of CUDA. The driver compiles the PTX of that architecture for the card at hand."""


class ToolkitError(Exception):
    """NVRTC is missing, or has refused a kernel."""


def _releases() -> list[int]:
    """Those of JAX's plugins. PTX must not be of a later one than the driver, which a plugin suits."""
    return [n for n in _OLDEST_CARDS if importlib.util.find_spec(f"jax_cuda{n}_plugin")]


def packaged(release: int, pattern: str) -> list[str]:
    """The paths of files that NVIDIA's packages have installed."""
    package = importlib.util.find_spec("nvidia")
    roots = [Path(root) for root in (package and package.submodule_search_locations) or ()]
    own = "cu13" if release == 13 else "cuda_*"
    return [str(path) for root in roots for path in sorted(root.glob(f"{own}/{pattern}"))]


@functools.cache
def _nvrtc() -> tuple[ctypes.CDLL, int]:
    for release in _releases():
        name = f"libnvrtc.so.{release}"
        with contextlib.suppress(OSError):
            for builtins in packaged(release, "lib/libnvrtc-builtins.so.*"):
                ctypes.CDLL(builtins)  # NVRTC opens it by its bare name
            return ctypes.CDLL(next(iter(packaged(release, f"lib/{name}")), name)), release
    raise ToolkitError('NVRTC is missing; pip install "jax[cuda13]" brings it')


@functools.cache
def is_installed() -> bool:
    """It warns once if not, unless the card is another maker's."""
    try:
        _nvrtc()
    except ToolkitError as error:
        if _releases():
            warn(error)
        return False
    return True


def warn(error: ToolkitError) -> None:
    message = f"A batch runs through jax.vmap, with the same results but more slowly. {error}"
    warnings.warn(message, RuntimeWarning, stacklevel=1)


@functools.lru_cache(maxsize=64)
def to_ptx(source: str) -> str:
    nvrtc, release = _nvrtc()
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    options = [f"--gpu-architecture=compute_{_OLDEST_CARDS[release]}".encode(), b"-w"]
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    try:
        failed = nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * 2)(*options))
        getter = "nvrtcGetProgramLog" if failed else "nvrtcGetPTX"
        getattr(nvrtc, getter + "Size")(program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value + 1)
        getattr(nvrtc, getter)(program, text)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    if failed:
        raise ToolkitError(f"NVRTC refused a kernel: {text.value.decode()[:500]}")
    # The first PTX version of the release, or a driver older than NVRTC would refuse the kernel.
    return re.sub(r"^(\.version \d+)\.\d+", r"\1.0", text.value.decode(), count=1, flags=re.M)
