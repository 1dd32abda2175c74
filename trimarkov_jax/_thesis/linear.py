"""§3.4 and §5.1: the Kalman filter of a classical and of a pairwise model."""

import numpy as np

import trimarkov_jax as tm

from .findings import Findings, Row, key


def figure_3_1(runs: int = 1000) -> Findings:
    noises = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2)
    grid = {"observation_noise": noises}
    scores = tm.study(
        tm.scenarios.driven_linear, {"": None}, grid=grid, key=key(), runs=runs, steps=500
    )[""]
    return Findings(
        "errors of the Kalman filter",
        "σ",
        noises,
        [Row.of("Err1", scores.err1), Row.of("Err2", scores.err2)],
    )


def example_5_1(runs: int = 1000) -> Findings:
    def build(b: float) -> tm.Pairwise:
        cov = np.array([[1, b], [b, 1]])
        return tm.Pairwise.stationary(cov, np.array([[0.5, 0.1], [0.1, 0.5]]) @ cov, 1)

    grid = {"b": (0.1, 0.3, 0.5, 0.7, 0.9)}
    scores = tm.study(build, {"": None}, grid=grid, key=key(), runs=runs, steps=200)[""]
    rows = [
        Row.of("RMSE", scores.rmse, (0.963, 0.901, 0.604, 0.51, 0.307)),
        Row.of("Err1", scores.err1),
    ]
    return Findings("errors of the pairwise filter", "b", grid["b"], rows)
