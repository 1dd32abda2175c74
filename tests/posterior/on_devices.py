"""Draws on two devices must be those on one."""

import jax
import numpy as np

import trimarkov_jax as tm

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    mesh, key = tm.cpu_mesh(2), jax.random.key(0)
    model, y = (
        tm.LinearGaussian(0.9, 1, 1, 2, 0, 1),
        np.random.default_rng(0).normal(size=(3, 12, 1)),
    )
    options = {"free": "observation_cov", "per_series": True, "chains": 2, "warmup": 25, "draws": 5}
    one, two = (
        tm.sample_parameters(model, y, key=key, method=tm.ParticleMH(), mesh=x, **options).params
        for x in (None, mesh)
    )
    np.testing.assert_allclose(one["observation_cov"], two["observation_cov"], 1e-5)
