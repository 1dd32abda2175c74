"""§3.4 and §5.1: the Kalman filter of a classical and of a pairwise model."""

from collections.abc import Sequence

import numpy as np

import trimarkov_jax as tm

from .findings import Findings, Row, key, restoration, stacked

_NOISES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2)
_CORRELATIONS = (0.1, 0.3, 0.5, 0.7, 0.9)


def figure_3_1(runs: int = 1000) -> Findings:
    grid = {"observation_noise": _NOISES}
    scores = tm.study(
        tm.scenarios.driven_linear, {"": None}, grid=grid, key=key(), runs=runs, steps=500
    )[""]
    rows = [Row.of("Err1", scores.err1), Row.of("Err2", scores.err2)]
    return Findings("errors of the Kalman filter", "σ", _NOISES, rows)


def figure_3_2(runs: int = 1000) -> Findings:
    panels = {}
    for noise in _NOISES:
        run = tm.simulate(model := tm.scenarios.driven_linear(noise), key(), 500)
        panels[f"σ = {noise}"] = restoration(run, tm.filter(model, run.observations).mean)
    return figure_3_1(runs)._replace(title="the Kalman filter", draw=stacked(panels))


def figure_3_3(runs: int = 1000) -> Findings:
    truth, twin = tm.scenarios.exponential_noise()
    scores = tm.study(truth, {"": (twin, None)}, key=key(), runs=runs, steps=100)[""]
    rows = [Row.of("RMSE", scores.rmse), Row.of("Err1", scores.err1)]
    run = tm.simulate(truth, key(), 100)
    draw = stacked({"": restoration(run, tm.filter(twin, run.observations).mean)})
    return Findings("exponential noises", "λ1, λ2", ("0.5, 1",), rows, draw)


def _pairwise(
    runs: int,
    transition: list[list[float]],
    variance: float,
    printed: Sequence[float] | None = None,
) -> Findings:
    """A stationary chain in which x and y have this variance, and the covariance b."""

    def build(b: float) -> tm.Pairwise:
        cov = np.array([[variance, b], [b, variance]])
        return tm.Pairwise.stationary(cov, np.array(transition) @ cov, 1)

    grid, panels = {"b": _CORRELATIONS}, {}
    scores = tm.study(build, {"": None}, grid=grid, key=key(), runs=runs, steps=200)[""]
    for b in _CORRELATIONS:
        run = tm.simulate(model := build(b), key(), 100)
        panels[f"b = {b}"] = restoration(run, tm.filter(model, run.observations).mean)
    rows = [Row.of("RMSE", scores.rmse, printed), Row.of("Err1", scores.err1)]
    return Findings("errors of the pairwise filter", "b", _CORRELATIONS, rows, stacked(panels))


def example_5_1(runs: int = 1000) -> Findings:
    return _pairwise(runs, [[0.5, 0.1], [0.1, 0.5]], 1, (0.963, 0.901, 0.604, 0.51, 0.307))


def example_5_2(runs: int = 1000) -> Findings:
    return _pairwise(runs, [[0.5, 0], [0.1, 0.5]], 1)


def example_5_3(runs: int = 1000) -> Findings:
    return _pairwise(runs, [[0.5, 0], [0.1, 0]], 4)
