"""Switching systems."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trimarkov_jax as tm

from . import linear
from .harness import Race, jit


def problem(series: int) -> tuple[Any, Any]:
    """Three regimes of 4 states and 2 observations, with one initial law."""
    stacked, _ = linear.problem(3, 1, True)
    regimes = [
        tm.LinearGaussian(*(x[k] for x in jax.tree.leaves(stacked)[:4]), np.zeros(4), np.eye(4))
        for k in range(3)
    ]
    model = tm.Switching(tm.MarkovChain(0.85 * np.eye(3) + 0.05, np.full(3, 1 / 3)), regimes)
    return model, tm.simulate(model, jax.random.key(0), 200, series).observations


def imm() -> Race:
    from filterpy.kalman import IMMEstimator, KalmanFilter

    model, y = problem(1024)

    def filterpy() -> Any:
        filters, means = [KalmanFilter(4, 2) for _ in range(3)], []
        for one, regime in zip(filters, model.regimes, strict=True):
            one.F, one.Q, one.H, one.R, one.x, one.P = map(np.array, jax.tree.leaves(regime))
        peer = IMMEstimator(filters, np.full(3, 1 / 3), np.array(model.chain.transition))
        for value in np.asarray(y[0]):
            peer.update(value)
            means.append(peer.x.copy())
            peer.predict()
        return np.array([means])

    def ours() -> Any:
        return tm.filter(model, y, method=tm.IMM(), keep=("mean",)).mean

    return Race(1024 * 200, ours, {"filterpy": filterpy}, peer_units={"filterpy": 200})


def exact() -> Race:
    model, key = tm.scenarios.jump_pairwise(0.2), jax.random.key(1)
    runs: Any = tm.simulate(model, jax.random.key(0), 200, 1024)

    def run(model: Any, method: Any, y: Any) -> Any:
        return tm.filter(model, y, method=method, key=key, keep=("mean", "regime_probs")).mean

    def same_error(*means: Any) -> None:
        errors = (np.sqrt(np.mean((m[:64] - runs.states[:64]) ** 2)) for m in means)
        np.testing.assert_allclose(*errors, rtol=0.01)

    name, y = "our RaoBlackwell(500)", runs.observations
    ours = partial(run, model.decoupled(), tm.ExactSwitching(), y)
    peers = {name: partial(run, model, tm.RaoBlackwell(500), y[:64])}
    return Race(1024 * 200, ours, peers, peer_units={name: 64 * 200}, agree=same_error)


def surrogate() -> Race:
    model, key = tm.scenarios.stochastic_volatility(0.5, 0.9, 0.19**0.5), jax.random.key(1)
    runs: Any = tm.simulate(model, jax.random.key(0), 500, 1024)
    fitted: list[Any] = []

    def ours() -> Any:
        fitted[:] = fitted or [tm.surrogate(model, key)]  # the first call includes the fit
        return tm.filter(fitted[0], runs.observations, keep=("mean",)).mean

    def particles() -> Any:
        y = runs.observations[:64]
        return tm.filter(model, y, method=tm.Bootstrap(500), key=key, keep=("mean",)).mean

    def same_error(*means: Any) -> None:
        errors = (np.mean((m[:64].ravel() - runs.states[:64].ravel()) ** 2) for m in means)
        np.testing.assert_allclose(*errors, rtol=0.02)

    name = "our Bootstrap(500)"
    return Race(1024 * 500, ours, {name: particles}, peer_units={name: 64 * 500}, agree=same_error)


def rao_blackwell() -> Race:
    (model, (y,)), key = problem(1), jax.random.key(1)

    def ours() -> Any:
        return tm.filter(model, y, method=tm.RaoBlackwell(500), key=key, keep=("mean",)).mean

    from dynamax.slds import inference as slds

    f, q, h, r, mean, cov = (
        jnp.stack(x) for x in zip(*map(jax.tree.leaves, model.regimes), strict=True)
    )
    chain = slds.DiscreteParamsSLDS(
        model.chain.initial, model.chain.transition, model.chain.transition
    )
    params = slds.ParamsSLDS(
        chain,
        slds.LGParamsSLDS(
            mean,
            cov,
            f,
            q,
            jnp.zeros((3, 4)),
            jnp.zeros((3, 4, 1)),
            h,
            r,
            jnp.zeros((3, 2)),
            jnp.zeros((3, 2, 1)),
        ),
    )

    @jit
    def dynamax(params: Any, y: Any, key: Any) -> Any:
        out: Any = slds.rbpfilter_optimal(500, params, y, key)
        out = out if isinstance(out, dict) else out._asdict()
        return jnp.einsum("tp,tpi->ti", out["weights"], out["means"])

    def close_on_average(ours: Any, theirs: Any) -> None:
        assert np.std((ours - theirs)[10:]) < 0.1 * np.std(ours)

    return Race(
        500 * 200, ours, {"dynamax": partial(dynamax, params, y, key)}, agree=close_on_average
    )


ROWS = {
    "imm": ("IMM, 3 regimes, 1,024 × 200", imm),
    "exact": ("ExactSwitching, 2 scalar regimes, 1,024 × 200, at the same error within 1%", exact),
    "surrogate": (
        "A surrogate of stochastic volatility, 1,024 × 500, at the same error within 2%",
        surrogate,
    ),
    "rb-slow": (
        "RaoBlackwell, 500 particles, 3 regimes, 200 steps; for each particle",
        rao_blackwell,
    ),
}
