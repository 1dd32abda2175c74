"""The batch engine: `jax.vmap`, tuned for long loops over small matrices.

Methods are written for one series in plain `jax.numpy`. The engine traces them, and runs the trace
on the fast path of a CPU or a GPU if it knows every operation in it, or else through `jax.vmap`.
The packages `cpu` and `cuda` give the reasons for their designs.

All paths share one derivative, in `mapping.py` and `tangents.py`. The likelihood is differentiated
series by series, storing one belief a step. Other outputs, and the shared weights of a network, go
through `jax.vmap`, with a series that is `ok` standing in for each one that failed. A `custom_jvp`
rule must leave no branch on its tangents, or a caller's `grad` of `vmap` fails; `selections.py` sees
to that. `float64.py` holds a float64 call in one primitive inside a caller's transformation, since
JAX would transpose and lower it after the `jax.enable_x64` block has ended.
"""

from .float64 import with_float64
from .jumps import jumps_of
from .mapping import map_draws, map_flat
from .program import Flat, Program, package_settings, spec_of
from .selections import unless_differentiated
from .steady import steady
from .support import (
    as_one_kernel,
    engine_name,
    fast_path,
    has_gpu_kernels,
    is_eager,
    is_on_cpu,
    unless_done,
    without_unused_work,
)
