"""The radar's IMM tracker in filterpy and in Stone Soup, with derivatives written by hand.

Both need regimes of one size, so straight flight draws a turn rate anew at each step, as ours does.
"""

import datetime
import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag

STRAIGHT = block_diag(np.kron([[1, 1], [0, 1]], np.eye(2)), 0)


def turn(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next state, and its Jacobian."""
    east, north, rate = x[2:]
    sine, cosine = math.sin(rate), math.cos(rate)
    if abs(rate) < 1e-4:
        a, b, da, db = 1 - rate**2 / 6, rate / 2, -rate / 3, 0.5 - rate**2 / 8
    else:
        a, b = sine / rate, 2 * math.sin(rate / 2) ** 2 / rate
        da, db = (cosine - a) / rate, (sine - b) / rate
    after = cosine * east - sine * north, sine * east + cosine * north
    jacobian = [
        [1, 0, a, -b, da * east - db * north],
        [0, 1, b, a, db * east + da * north],
        [0, 0, cosine, -sine, -after[1]],
        [0, 0, sine, cosine, after[0]],
        [0, 0, 0, 0, 1],
    ]
    moved = [x[0] + a * east - b * north, x[1] + b * east + a * north, *after, rate]
    return np.array(moved), np.array(jacobian)


def polar(x: np.ndarray) -> np.ndarray:
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def polar_jacobian(x: np.ndarray) -> np.ndarray:
    r = math.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0, 0]])


def _parts(model: Any) -> tuple[np.ndarray, ...]:
    """The two move noises, that of the sensor, the initial law, and the chain's transition and start."""
    straight, turning = model.regimes
    calm = block_diag(straight.transition_cov, turning.initial_cov[4, 4])
    own = (
        turning.transition_cov,
        turning.observation_cov,
        turning.initial_mean,
        turning.initial_cov,
    )
    start = np.linalg.matrix_power(np.asarray(model.chain.transition), 1000)[0]
    return calm, *map(np.array, (*own, model.chain.transition)), start


def filterpy_track(model: Any, y: np.ndarray) -> np.ndarray:
    from filterpy.kalman import ExtendedKalmanFilter, IMMEstimator

    class Regime(ExtendedKalmanFilter):
        def __init__(self, shocks: np.ndarray, turns: bool) -> None:
            super().__init__(5, 2)
            self.x, self.P, self.Q, self.R = mean.copy(), cov.copy(), shocks, noise
            self.F, self.turns = STRAIGHT, turns

        def predict_x(self, u: object = None) -> None:
            self.x, self.F = turn(self.x) if self.turns else (STRAIGHT @ self.x, STRAIGHT)

        def update(self, z: np.ndarray) -> None:
            super().update(z, polar_jacobian, polar)

    calm, wild, noise, mean, cov, transition, start = _parts(model)
    tracker, means = IMMEstimator([Regime(calm, False), Regime(wild, True)], start, transition), []
    for t, row in enumerate(y):
        if t:
            tracker.predict()
        tracker.update(row)
        means.append([*tracker.x[:4], tracker.mu[1] * tracker.filters[1].x[4]])
    return np.array(means)


def stone_soup_track(model: Any, y: np.ndarray) -> np.ndarray:
    """Stone Soup has no IMM of Kalman filters, so this joins its predictors, updater and reduction."""
    from stonesoup.functions import gm_reduce_single
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
    from stonesoup.models.transition.nonlinear import GaussianTransitionModel
    from stonesoup.predictor.kalman import ExtendedKalmanPredictor, KalmanPredictor
    from stonesoup.types.array import StateVector, StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.prediction import GaussianStatePrediction
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import ExtendedKalmanUpdater

    class Turn(GaussianTransitionModel):
        ndim_state = 5

        def function(self, state: Any, **_: Any) -> Any:
            return StateVector(turn(np.ravel(state.state_vector))[0])

        def jacobian(self, state: Any, **_: Any) -> np.ndarray:
            return turn(np.ravel(state.state_vector))[1]

        def covar(self, **_: Any) -> np.ndarray:
            return wild

    class Radar(CartesianToBearingRange):
        def jacobian(self, state: Any, **_: Any) -> np.ndarray:
            return polar_jacobian(np.ravel(state.state_vector))[::-1]

    calm, wild, noise, mean, cov, transition, odds = _parts(model)
    coast = LinearGaussianTimeInvariantTransitionModel(
        transition_matrix=STRAIGHT, covariance_matrix=calm
    )
    predictors = KalmanPredictor(coast), ExtendedKalmanPredictor(Turn())
    sensor, time, means = Radar(5, (0, 1), noise[::-1, ::-1]), datetime.datetime(2020, 1, 1), []
    updater, ahead = ExtendedKalmanUpdater(sensor), [GaussianStatePrediction(mean, cov, time)] * 2
    for row in y:
        seen, states = Detection(row[::-1], time, sensor), []
        for j, prediction in enumerate(ahead):
            expected = updater.predict_measurement(prediction, sensor)
            states.append(updater.update(SingleHypothesis(prediction, seen, expected)))
            error = np.ravel(seen.state_vector - expected.mean).astype(float)
            distance = error @ np.linalg.solve(expected.covar, error)
            odds[j] *= math.exp(-distance / 2) / math.sqrt(np.linalg.det(expected.covar))
        odds /= odds.sum()
        each = np.hstack([x.mean for x in states]).astype(float)
        means.append([*each[:4] @ odds, odds[1] * each[4, 1]])
        pairs, covs = odds[:, None] * transition, np.dstack([x.covar for x in states])
        mixed = (gm_reduce_single(StateVectors(each), covs, weights) for weights in pairs.T)
        before, time, odds = time, time + datetime.timedelta(seconds=1), pairs.sum(axis=0)
        ahead = [
            own.predict(GaussianState(*law, before), timestamp=time)
            for own, law in zip(predictors, mixed, strict=True)
        ]
    return np.array(means)
