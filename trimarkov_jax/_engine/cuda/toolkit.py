"""NVRTC and ptxas, from the packages that JAX's CUDA install brings or else from a local toolkit."""

import ctypes
import functools
import importlib.util
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

_OLDEST_CARDS = {13: 75, 12: 60}
"""For each release of CUDA. The driver compiles the PTX of that architecture for the card at hand."""


class ToolkitError(Exception):
    """A compiler is missing, or has refused a kernel."""


class Assembled(NamedTuple):
    """PTX, with ptxas's report on it for an H100. Every card since 2014 gives a thread 255 registers."""

    ptx: str
    registers: int
    spilled: int
    """Bytes of spill stores."""


class _Toolkit(NamedTuple):
    nvrtc: ctypes.CDLL
    release: int
    ptxas: str


@functools.cache
def _toolkit() -> _Toolkit:
    package = importlib.util.find_spec("nvidia")
    roots = [Path(root) for root in (package and package.submodule_search_locations) or ()]

    def packaged(pattern: str) -> list[str]:
        return [str(path) for root in roots for path in sorted(root.glob(pattern))]

    # PTX must not be of a later release than the driver, which JAX's plugin is known to suit.
    releases = [n for n in _OLDEST_CARDS if importlib.util.find_spec(f"jax_cuda{n}_plugin")]
    for release in releases or _OLDEST_CARDS:
        name, own = f"libnvrtc.so.{release}", "cu13" if release == 13 else "cuda_*"
        ptxas = next(iter(packaged(f"{own}/bin/ptxas")), None) or shutil.which("ptxas")
        try:
            for builtins in packaged(f"{own}/lib/libnvrtc-builtins.so.*"):
                ctypes.CDLL(builtins)  # NVRTC opens it by its bare name
            nvrtc = ctypes.CDLL(next(iter(packaged(f"{own}/lib/{name}")), name))
        except OSError:
            continue
        if ptxas is not None:
            return _Toolkit(nvrtc, release, ptxas)
    raise ToolkitError('NVRTC or ptxas is missing; pip install "jax[cuda13]" brings both')


@functools.cache
def is_installed() -> bool:
    try:
        _toolkit()
    except ToolkitError:
        return False
    return True


@functools.lru_cache(maxsize=64)
def assemble(source: str) -> Assembled:
    """XLA takes any text for PTX, and a card would refuse it only at the launch."""
    # The first PTX version of the release, or a driver older than NVRTC would refuse the kernel.
    ptx = re.sub(r"^(\.version \d+)\.\d+", r"\1.0", _to_ptx(source), count=1, flags=re.M)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [_toolkit().ptxas, "--verbose", "--gpu-name=sm_90", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    report = done.stdout + done.stderr
    figures = [re.findall(rf"(\d+) {unit}", report) for unit in ("registers", "bytes spill stores")]
    if done.returncode or not all(figures):
        raise ToolkitError(f"ptxas refused a kernel: {report[:500]}")
    return Assembled(ptx, *(max(map(int, found)) for found in figures))


def _to_ptx(source: str) -> str:
    nvrtc, release, _ = _toolkit()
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
    return text.value.decode()
