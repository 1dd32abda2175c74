"""§2.6: estimating the switching probability ρ of a hidden chain."""

import functools

import numpy as np
from jax import Array

import trimarkov_jax as tm

from .._contracts.estimates import present
from .findings import Findings, Row, key, mesh, stacked

_STEPS, _RHOS = 200, (0.1, 0.2, 0.3, 0.4)


def noisy_chain(rho: np.ndarray | float, long_memory: bool = False) -> tm.HiddenMarkov:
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
    true = noisy_chain(np.array(rhos)[:, None], long_memory)
    draws = tm.simulate(true, key(), _STEPS, (len(rhos), runs))
    start, free = noisy_chain(0.5, long_memory), "chain.transition"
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


def _adaptive(title: str, runs: int, long_memory: bool, **estimators: tm.EM | tm.ICE) -> Findings:
    y = tm.simulate(noisy_chain(0.2, long_memory), key(), _STEPS, runs).observations
    start, times, rows = noisy_chain(0.5, long_memory), (5, 10, 25, 50, 100, 150, 200), []
    for name, estimator in estimators.items():
        method = tm.Adaptive(estimator, recursive=False, iterations=3, warmup=10)
        out = tm.filter(start, y, method=method, key=key(), keep=("params",), mesh=mesh())
        rho = _rho(present(out.extras)["params"]["chain.transition"])
        rows.append(Row.over_runs(f"adaptive {name}", rho.T[np.array(times) - 1]))
    return Findings(title, "t", times, rows)


def figure_2_1(runs: int = 200) -> Findings:
    return _adaptive("the running estimate of ρ = 0.2", runs, False, EM=tm.EM(), ICE=tm.ICE())


def section_2_6(runs: int = 200) -> Findings:
    return _adaptive("the running estimate of ρ = 0.2 with long memory", runs, True, ICE=tm.ICE())


def figure_2_2(runs: int = 200) -> Findings:
    true = noisy_chain(0.1, long_memory=True)
    draws = tm.simulate(true, key(), _STEPS, runs)
    y = np.asarray(draws.observations)
    means, variance = np.quantile(y[..., 0], (0.25, 0.75), axis=1).T, y.var(axis=1) * np.ones(2)
    start = tm.HiddenMarkov(true.chain, tm.LongMemoryEmission(means, variance, np.ones(2)))
    fit = tm.fit(start, y, free="emission", method=tm.ICE(1, 20), per_series=True, key=key())
    models = {"known": true, "estimated": fit.model}
    paths = {name: np.asarray(tm.decode(x, y, criterion="mpm")) for name, x in models.items()}
    regimes = np.asarray(draws.regimes)
    rows = [
        Row.over_runs(f"emission {name}, %", 100 * np.mean(x != regimes, axis=-1)[None])
        for name, x in paths.items()
    ]
    panels = {name: {"": x[0]} for name, x in {"y": y, "truth": regimes, **paths}.items()}
    return Findings("regimes under long memory", "ρ", (0.1,), rows, stacked(panels))
