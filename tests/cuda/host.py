"""Run the C of the GPU kernels on the CPU: g++ builds it, and XLA calls it with the same arrays."""

import contextlib
import ctypes
import functools
import os
import subprocess
import tempfile
from typing import NamedTuple
from unittest import mock

import jax

from benchmarks.operations import as_on_a_gpu
from trimarkov_jax._engine import primitive
from trimarkov_jax._engine.cuda import schedule
from trimarkov_jax._engine.cuda.kernel import BLOCK

# What CUDA C has and the C library lacks. Newton's method inverts erfc, which keeps the tails' digits.
HEAD = """
#include <string.h>
#include <ucontext.h>
#include "xla/ffi/api/c_api.h"
#define __global__
#define __device__ static
#define __noinline__
#define __launch_bounds__(threads, blocks)
static thread_local struct { unsigned x; } blockIdx, threadIdx;
#define __shared__ static thread_local
static thread_local ucontext_t scheduler, threads[%(threads)d];
static void __syncwarp() { swapcontext(&threads[threadIdx.x], &scheduler); }
#define isfinite __builtin_isfinite
#define ONE(F) static float F(float x) { return __builtin_##F##f(x); } \\
               static double F(double x) { return __builtin_##F(x); }
#define TWO(F) static float F(float x, float y) { return __builtin_##F##f(x, y); } \\
               static double F(double x, double y) { return __builtin_##F(x, y); }
namespace cuda {
ONE(acos) ONE(acosh) ONE(asin) ONE(asinh) ONE(atan) ONE(atanh) ONE(cbrt) ONE(ceil) ONE(cos) ONE(cosh)
ONE(erf) ONE(erfc) ONE(exp) ONE(exp2) ONE(expm1) ONE(fabs) ONE(floor) ONE(lgamma) ONE(log) ONE(log1p)
ONE(rint) ONE(round) ONE(sin) ONE(sinh) ONE(sqrt) ONE(tan) ONE(tanh)
TWO(atan2) TWO(fmod) TWO(nextafter) TWO(pow)
template <class T> static T rsqrt(T x) { return 1 / sqrt(x); }
template <class T> static T erfinv(T y) {
  const double rest = 1 - fabs((double) y);
  if (!(rest > 0)) return rest == 0 ? y * __builtin_inf() : __builtin_nan("");
  if (rest > 0.9999) return 0.886226925452758 * y * (1 + 0.2617993877991494 * y * y);
  double x = sqrt(-log(rest));
  for (int i = 0; i < 8; ++i) x += log(erfc(x) / rest) * erfc(x) * exp(x * x) * 0.886226925452758;
  return y < 0 ? -x : x;
}
"""

# Results start as NaN, so an entry that no thread writes, or reads too early, shows. The threads of a
# block are coroutines, and each runs alone until its next barrier, so a missing barrier shows too.
TAIL = """
}
int calls;
static thread_local void* a[512];
static thread_local bool ended[%(threads)d];
static void thread() {
  ((void (*)(%(pointers)s)) cuda::%(name)s)(%(arrays)s);
  ended[threadIdx.x] = true;
}
static void block(char* stacks, size_t size) {
  for (int i = 0; i < %(threads)d; ++i) {
    getcontext(&threads[i]);
    threads[i].uc_stack.ss_sp = stacks + i * size;
    threads[i].uc_stack.ss_size = size;
    threads[i].uc_link = &scheduler;
    makecontext(&threads[i], thread, 0);
    ended[i] = false;
  }
  while (memchr(ended, false, sizeof ended))
    for (threadIdx.x = 0; threadIdx.x < %(threads)d; ++threadIdx.x)
      if (!ended[threadIdx.x]) swapcontext(&scheduler, &threads[threadIdx.x]);
}
extern "C" XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto* version = &((XLA_FFI_Metadata_Extension*) frame->extension_start)->metadata->api_version;
    version->major_version = XLA_FFI_API_MAJOR;
    version->minor_version = XLA_FFI_API_MINOR;
    return nullptr;
  }
  ++calls;
  const size_t bytes[] = {%(bytes)s};
  int count = 0;
  for (int i = 0; i < frame->args.size; ++i) a[count++] = ((XLA_FFI_Buffer*) frame->args.args[i])->data;
  for (int i = 0; i < frame->rets.size; ++i)
    a[count++] = memset(((XLA_FFI_Buffer*) frame->rets.rets[i])->data, 0xFF, bytes[i]);
  char* stacks = new char[%(threads)d << 19];
  for (blockIdx.x = %(blocks)d; blockIdx.x--;) block(stacks, 1 << 19);
  delete[] stacks;
  return nullptr;
}
"""


@functools.cache
def _registered(source, name):
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/{name}.so"
        flags = [
            "-w",
            "-fmax-errors=2",
            "-shared",
            "-fPIC",
            "-I",
            jax.ffi.include_dir(),
            "-o",
            library,
        ]
        subprocess.run(["g++", "-xc++", "-", *flags], input=source, text=True, check=True)
        built = ctypes.CDLL(library)
    target = f"{name}_{hash(source)}"
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(built.handler), platform="cpu")
    return target, ctypes.c_int.in_dll(built, "calls")


class Built(NamedTuple):
    source: str
    calls: ctypes.c_int

    def loops_over(self, steps):
        return f" < {steps};" in self.source or f" = {steps - 1};" in self.source


def _launch(built, kernel, arrays):
    count = len(arrays) + len(kernel.results)
    assert count == kernel.source.count("__restrict__")
    tail = TAIL % {
        "bytes": ", ".join(str(x.size * x.dtype.itemsize) for x in kernel.results),
        "blocks": kernel.blocks,
        "threads": BLOCK,
        "name": kernel.name,
        "pointers": ", ".join(["void*"] * count),
        "arrays": ", ".join(f"a[{i}]" for i in range(count)),
    }
    target, calls = _registered(HEAD % {"threads": BLOCK} + kernel.source + tail, kernel.name)
    calls.value = 0
    built.append(Built(kernel.source, calls))
    return jax.ffi.ffi_call(target, kernel.results)(*arrays)


def with_kernels():
    return as_on_a_gpu(kernels=True)


@contextlib.contextmanager
def on_the_host():
    """What is lowered for the CPU within it runs the kernels, which it lists."""
    built = []
    with (
        mock.patch.object(primitive, "run_blocks", schedule.run_kernels),
        mock.patch.object(schedule, "launch", functools.partial(_launch, built)),
    ):
        yield built


@contextlib.contextmanager
def by_vmap():
    with mock.patch.dict(os.environ, TRIMARKOV_KERNELS="0"):
        yield
