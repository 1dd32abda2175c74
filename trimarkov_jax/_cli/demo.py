"""`trimarkov demo`: two real series fitted and smoothed, and a batch of triplet trajectories filtered."""

import time
from argparse import Namespace
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

import trimarkov_jax as tm

from .._contracts.estimates import present
from .._contracts.model import Model
from .._io.pictures import picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RUNS, _STEPS = 4096, 500


def demo(arguments: Namespace) -> None:
    with picture(arguments.output, 3) as panels:
        for axes, show in zip(panels, (_nile, _growth, _triplet), strict=True):
            show(axes)
    print(f"Wrote {arguments.output}")


def _nile(axes: "Axes") -> None:
    nile = tm.datasets.nile()
    fit = tm.presets.local_level(nile.values)
    print(f"The Nile: a local level with a diffuse start\n{fit}\n")
    out = tm.smooth(fit.model, nile.values)
    tm.plot.estimate(out, nile.values, time=nile.time, label="level", ax=axes)
    axes.set(title="The Nile at Aswan", ylabel="10⁸ m³")


def _growth(axes: "Axes") -> None:
    macro = tm.datasets.us_macro()
    levels = np.column_stack([macro.column("realgdp"), macro.column("realcons")])
    growth = 400 * np.diff(np.log(levels), axis=0)
    start = tm.LinearGaussian(0.5, 1, [[1], [1]], np.eye(2), diffuse=True, transition_offset=1)
    free = {"transition": True, "transition_offset": True, "transition_cov": True}
    free |= {"observation": np.array([[False], [True]]), "observation_cov": "diagonal"}
    out = tm.smooth(tm.fit(start, growth, free=free).model, growth)
    print(f"US output and consumption, a fitted common growth: log-likelihood {out.loglik:.4f}")
    tm.plot.estimate(out, growth, time=macro.time[1:], label="shared growth", ax=axes)
    axes.set(title="Growth of US real GDP, and the part that consumption shares", ylabel="% a year")


def _triplet(axes: "Axes") -> None:
    # A state x, a slowly drifting sensor error r, and y = x + r + white noise.
    read = np.array([[1.0, 0], [0, 1], [1, 1]])
    move, shock, spread = np.diag([0.7, 0.98]), np.diag([0.51, 0.0396]), np.eye(2)
    white = np.diag([0, 0, 0.1])
    transition = np.column_stack([read @ move, np.zeros(3)])
    noise = read @ shock @ read.T + white
    first = read @ spread @ read.T + white
    triplet = tm.Triplet(transition, noise, np.zeros(3), first, state_dim=1, aux_dim=1)
    # The classical model has the right law for x and the right error variance, but calls it white.
    classical = tm.LinearGaussian(0.7, 0.51, 1, 1.1, 0, 1)
    runs = tm.simulate(triplet, jax.random.key(0), _STEPS, _RUNS)
    states, y = present(runs.states), present(runs.observations)

    def means(model: Model) -> Array:
        return present(jax.block_until_ready(tm.filter(model, y, keep=("mean",))).mean)

    errors = [np.sqrt(np.mean((means(model) - states) ** 2)) for model in (triplet, classical)]
    start = time.perf_counter()
    means(triplet)
    seconds = time.perf_counter() - start
    print(f"{_RUNS:,} triplet trajectories of {_STEPS} steps:")
    print(f"  RMSE {errors[0]:.3f} with the triplet filter, {errors[1]:.3f} with a classical one")
    print(f"  {1e3 * seconds:.0f} ms once compiled: {1e9 * seconds / _RUNS / _STEPS:.0f} ns a step")
    axes.plot(means(classical)[0, :120], color="C1", linewidth=1, label="classical filter")
    out = tm.filter(triplet, y[0, :120])
    tm.plot.estimate(out, truth=states[0, :120], label="triplet filter", ax=axes)
    axes.set(title="A sensor whose error drifts", xlabel="step")
