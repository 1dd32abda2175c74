"""The fast path: a traced function, run on blocks of series that stay in the CPU's cache.

All use of JAX's experimental and unstable names is in this package. If it fails to import, every
batch runs through `jax.vmap`.
"""
