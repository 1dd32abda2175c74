"""The fast path on a CUDA device: a thread for each series, with the loops over time inside the kernel.

`schedule.py` is the entry. docs/architecture.md follows a batch from there to its launch.
"""
