"""The fast path on a CUDA device: a thread for each series, with the loops over time inside the kernel.

`schedule.py` is the entry. A batch passes through these files in order.

- `partition.py` gives the loops and the small operations around them to kernels, and operations on
  whole series to XLA. XLA runs those in parallel over time; a smoother's two passes share one
  launch.
- `scalarise.py`, with the rules of `arithmetic.py`, `indexing.py` and `draws.py`, writes one series'
  equations as C on scalars, with the loops within a step written out. Registers cannot be indexed;
  a guard stays a branch that only its own threads take.
- `kernel.py` keeps arguments and results series first, and what only the kernel reads again threads
  last. A transpose would triple the memory traffic of the results.
- `tiles.py` gathers a warp's results in shared memory, and writes them in runs.
- `toolkit.py` compiles with NVRTC. The driver compiles that PTX for the card at the first launch.
- `schedule.py` launches it, or past the limits of `code.py` runs that part through `jax.vmap`.

On an H100, prefetching a step's rows gained nothing, and fewer registers for more threads lost.

A small model that the series share gets no second version for data without gaps, since threads share
no work.
"""
