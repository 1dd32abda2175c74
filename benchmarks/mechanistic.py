"""Models that can only be simulated, and a transition that is a neural network."""

from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import nbinom, poisson

import trimarkov_jax as tm

from .harness import Race, jit

PEOPLE = 38_000
START = {"contact": 15.0, "recovery": 2.0, "susceptible": 0.06, "reported": 0.5}


def binomial_moves(count: int = 2000, steps: int = 30) -> Race:
    """The peer draws for all its particles with one key, which is twice as fast as `jax.vmap`."""

    def moved(key: Any, x: Any) -> Any:
        keys, (well, ill) = jax.random.split(key), x
        caught = jax.random.binomial(keys[0], well, -jnp.expm1(-0.9 * ill / 763))
        return well - caught, ill + caught - jax.random.binomial(keys[1], ill, 0.2)

    model = tm.StateSpace(
        lambda key: (760.0, 3.0),
        lambda key, x, u: moved(key, x),
        lambda x, y, u: poisson.logpmf(y[0], x[1] + 0.5),
        lambda key, x, u: jax.random.poisson(key, x[1] + 0.5).astype(float),
    )
    y, key = tm.simulate(model, jax.random.key(0), steps).observations, jax.random.key(1)

    @jit
    def loop(y: Any, key: Any) -> Any:
        def step(x: Any, now: Any) -> Any:
            for_ancestors, for_moves = jax.random.split(now[1])
            logs = poisson.logpmf(now[0], x[1] + 0.5)
            total = jax.nn.logsumexp(logs)
            places = (jnp.arange(count) + jax.random.uniform(for_ancestors)) / count
            index = jnp.searchsorted(jnp.cumsum(jnp.exp(logs - total)), places)
            return moved(for_moves, [own[index] for own in x]), total - np.log(count)

        first = jnp.full(count, 760.0), jnp.full(count, 3.0)
        return jax.lax.scan(step, first, (y, jax.random.split(key, steps)))[1].sum()

    def agree(ours: Any, theirs: Any) -> None:
        assert abs(ours - theirs) < 1

    ours = partial(tm.loglik, model, y, method=tm.Bootstrap(count, threshold=1), key=key)
    return Race(count * steps, ours, {"a JAX loop": partial(loop, y, key)}, agree=agree)


class _Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, x: Any, u: None) -> Any:
        return 0.9 * x + 0.1 * self.layers(x)


def network(width: int, count: int = 1024, steps: int = 100) -> Race:
    from dynamax import nonlinear_gaussian_ssm as peer

    move = _Network(eqx.nn.MLP(4, 4, width, 2, jnp.tanh, key=jax.random.key(0)))
    model = tm.NonlinearGaussian(
        move, 0.01 * np.eye(4), lambda x, u: x[:2], 0.1 * np.eye(2), np.zeros(4), np.eye(4)
    )
    y = tm.simulate(model, jax.random.key(1), steps, count).observations

    def one(y: Any) -> Any:
        start, noises = (model.initial_mean, model.initial_cov), model.transition_cov
        params = peer.ParamsNLGSSM(
            *start, lambda x: move(x, None), noises, lambda x: x[:2], model.observation_cov
        )
        out = peer.extended_kalman_filter(params, y)
        return out.filtered_means, out.marginal_loglik

    def ours() -> Any:
        out = tm.filter(model, y, keep=("mean", "loglik"))
        return out.mean, out.loglik

    return Race(count * steps, ours, {"dynamax": partial(jit(jax.vmap(one)), y)})


def _day(draw: Callable[..., Any], params: Any, key: Any, x: Any) -> Any:
    """The susceptible, the ill, and the recoveries of this week so far."""
    (well, ill, cases), keys = x, jax.random.split(key)
    caught = draw(keys[0], well, -jnp.expm1(-params["contact"] * ill / PEOPLE / 7))
    recovered = draw(keys[1], ill, -jnp.expm1(-params["recovery"] / 7))
    return well - caught, ill + caught - recovered, cases + recovered


def _first(params: Any) -> Any:
    return jnp.round(params["susceptible"] * PEOPLE), jnp.ones(()), jnp.zeros(())


def _reports(params: Any, cases: Any, y: Any) -> Any:
    return nbinom.logpmf(y, 10, 10 / (10 + params["reported"] * cases + 0.1))


def _measles(params: Any) -> tm.StateSpace:
    def week(key: Any, x: Any, u: None = None) -> Any:
        def day(x: Any, key: Any) -> Any:
            return _day(tm.binomial, params, key, x), None

        return jax.lax.scan(day, (*x[:2], 0 * x[2]), jax.random.split(key, 7))[0]

    return tm.StateSpace(
        lambda key: week(key, _first(params)), week, lambda x, y, u: _reports(params, x[2], y[0])
    )


def iterated(count: int = 2000, iterations: int = 50, starts: int = 4) -> Race:
    """Weekly measles in Consett in 1948, from Korevaar, Metcalf and Grenfell (2020), as pypomp ships it.

    Both sides have the same starts, walk and cooling, and measure each start five times. The peer
    draws by its own fast approximation, and we by JAX's exact sampler.
    """
    import pandas as pd
    import pypomp as pp

    table = pd.read_csv(str(resources.files(pp) / "data/uk_measles/measles.csv.gz"))
    y = table[(table.unit == "Consett") & table.date.str.startswith("1948")].cases.to_numpy(float)[
        :42
    ]
    rates, key = ("contact", "recovery"), jax.random.key(0)
    params = {n: tm.Positive(x) if n in rates else tm.Bounded(x, 0, 1) for n, x in START.items()}
    method = tm.IF2(count, iterations)

    def fit() -> tm.Fit:
        return tm.fit(_measles, y, params=params, method=method, key=key, starts=starts)

    def ours() -> Any:
        firsts.append((out := fit()).traces)
        return out.loglik, out.loglik_stderr, out.params

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return dict(zip("SIH", _first(theta_), strict=True))

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        x = _day(partial(pp.random.fast_binomial, dtype=float), theta_, key, [X_[n] for n in "SIH"])
        return dict(zip("SIH", x, strict=True))

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return _reports(theta_, X_["H"], Y_["cases"])

    def scale(of_rates: Any, of_shares: Any) -> Any:
        return lambda theta: {
            n: (of_rates if n in rates else of_shares)(x) for n, x in theta.items()
        }

    firsts: list[Any] = []
    walk = {n: 0.3 if n == "susceptible" else 0.3 / len(y) ** 0.5 for n in START}
    walk = pp.RWSigma(walk, ["susceptible"]).geometric_cooling(0.2 ** (50 / iterations))
    peer = pp.Pomp(
        pd.DataFrame({"cases": y}, index=np.arange(1.0, len(y) + 1)),
        pp.PompParameters(START),
        list("SIH"),
        0.0,
        rinit,
        rproc,
        dmeas=dmeas,
        par_trans=pp.ParTrans(
            scale(jnp.log, jax.scipy.special.logit), scale(jnp.exp, jax.nn.sigmoid)
        ),
        nstep=7,
        accumvars=["H"],
    )

    def theirs() -> Any:
        theta = [{n: float(x[i, 0]) for n, x in firsts[0].params.items()} for i in range(starts)]
        peer.mif(count, iterations, walk, key=key, theta=pp.PompParameters(theta))
        peer.pfilter(count, reps=5)
        rough = peer.results().groupby("theta_idx").logLik.mean()
        best = peer.results().iloc[rough.argmax()][list(START)].to_dict()
        peer.pfilter(count, theta=pp.PompParameters([best] * starts), reps=5)
        fresh = peer.results().logLik
        return np.log(np.mean(np.exp(fresh))), fresh.std() / starts**0.5, best

    def agree(ours: Any, theirs: Any) -> None:
        print(f"measles: {ours[0]:.2f} ± {ours[1]:.2f}; pypomp {theirs[0]:.2f} ± {theirs[1]:.2f}")
        assert ours[0] > theirs[0] - 2 * np.hypot(ours[1], theirs[1]), (ours, theirs)

    return Race(count * len(y) * iterations * starts, ours, {"pypomp": theirs}, agree=agree)


ROWS = {
    "binomial": (
        "Particle likelihood, binomial moves, 2,000 × 30; for each particle",
        binomial_moves,
    ),
    "network": ("Extended, 4 states, two layers of 64 units, 1,024 × 100", partial(network, 64)),
    "network32": ("The same, with 32 units", partial(network, 32)),
    "if2": ("IF2, measles, 4 starts × 50 × 2,000 × 42 weeks; for each particle and week", iterated),
}
