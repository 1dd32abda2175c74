"""§2.6: estimating the switching probability ρ of a hidden chain."""

import functools

import numpy as np
from jax import Array

import trimarkov_jax as tm

from .._contracts.estimates import present
from .findings import Findings, Row, key, mesh

_STEPS, _RHOS = 200, (0.1, 0.2, 0.3, 0.4)


def _chain(rho: np.ndarray | float, long_memory: bool = False) -> tm.HiddenMarkov:
    means = np.array([-0.5, 0.5])
    variances = np.array([1 / 9, 1 / 4])
    rho = np.array(rho)[..., None, None]
    chain = tm.MarkovChain(rho + (1 - 2 * rho) * np.eye(2), [0.5, 0.5])
    if long_memory:
        return tm.HiddenMarkov(chain, tm.LongMemoryEmission(means, variances, [1 / 3, 1 / 4]))
    return tm.HiddenMarkov(chain, tm.GaussianEmission(means[:, None], variances[:, None, None]))


def _rho(transition: Array) -> np.ndarray:
    """The share of steps that switch, in the stationary chain."""
    up = np.asarray(transition[..., 0, 1])
    down = np.asarray(transition[..., 1, 0])
    return 2 * up * down / np.maximum(up + down, 1e-300)


def _fitted(
    rhos: tuple[float, ...], runs: int, method: tm.EM | tm.ICE, long_memory: bool = False
) -> tuple[np.ndarray, ...]:
    """The estimates of ρ, the percentages of wrong regimes with them, and those with the true ρ."""
    true = _chain(np.array(rhos)[:, None], long_memory)
    draws = tm.simulate(true, key(), _STEPS, (len(rhos), runs))
    start, free = _chain(0.5, long_memory), "chain.transition"
    fit = tm.fit(
        start, draws.observations, free=free, method=method, per_series=True, key=key(), mesh=mesh()
    )
    paths = (tm.decode(x, draws.observations, criterion="mpm") for x in (fit.model, true))
    errors = (100 * np.mean(x != draws.regimes, axis=-1) for x in paths)
    return _rho(fit.params[free]), *errors


@functools.cache
def _fits(runs: int) -> dict[str, tuple[np.ndarray, ...]]:
    return {"EM": _fitted(_RHOS, runs, tm.EM(100, 1e-6)), "ICE": _fitted(_RHOS, runs, tm.ICE(100))}


def table_2_1(runs: int = 1000) -> Findings:
    printed = {"EM": (0.10, 0.19, 0.36, 0.51), "ICE": (0.09, 0.18, 0.39, 0.52)}
    rows = [Row.over_runs(name, rho, printed[name]) for name, (rho, *_) in _fits(runs).items()]
    return Findings("the estimate of ρ", "ρ", _RHOS, rows)


def table_2_2(runs: int = 1000) -> Findings:
    printed = {"EM": (8.5, 6.8, 9.0, 17.1), "ICE": (13, 6, 11.3, 22)}
    rows = [
        Row.over_runs(name, errors, printed[name]) for name, (_, errors, _) in _fits(runs).items()
    ]
    return Findings("regime errors, %", "ρ", _RHOS, rows)


def table_2_3(runs: int = 300) -> Findings:
    rhos = (0.02, 0.1, 0.25, 0.35)
    _, errors, least = _fitted(rhos, runs, tm.ICE(100), long_memory=True)
    rows = [Row.over_runs("ICE", errors, (2, 15, 21, 36)), Row.over_runs("ρ known", least)]
    return Findings("regime errors with long memory, %", "ρ", rhos, rows)


def figure_2_1(runs: int = 200) -> Findings:
    y = tm.simulate(_chain(0.2), key(), _STEPS, runs).observations
    times = (5, 10, 25, 50, 100, 150, 200)
    rows = []
    for name, estimator in (("adaptive EM", tm.EM()), ("adaptive ICE", tm.ICE())):
        method = tm.Adaptive(estimator, recursive=False, iterations=3, warmup=10)
        out = tm.filter(_chain(0.5), y, method=method, key=key(), keep=("params",), mesh=mesh())
        rows.append(
            Row.over_runs(
                name, _rho(present(out.extras)["params"]["chain.transition"]).T[np.array(times) - 1]
            )
        )
    return Findings("the running estimate of ρ = 0.2", "t", times, rows)
