"""Particle filters and Gaussian approximations."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trimarkov_jax as tm

from .harness import Race, as_called, jit


def bootstrap(count: int = 10_000, steps: int = 200) -> Race:
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import systematic

    model, key = tm.scenarios.stochastic_volatility(), jax.random.key(1)
    y: Any = tm.simulate(model, jax.random.key(0), steps).observations

    def ours(model: Any, y: Any, key: Any) -> Any:
        out = tm.filter(
            model, y, method=tm.Bootstrap(count, threshold=1), key=key, keep=("mean", "loglik")
        )
        return out.mean, out.loglik

    @jit
    def theirs(model: Any, y: Any, key: Any) -> Any:
        # Its first particles precede the first observation; the start is stationary, so the law is ours.
        peer = particle_filter.build_filter(
            model.sample_initial,
            lambda key, x, _: model.sample_transition(key, x, None),
            lambda _, x, y: model.log_likelihood(x, y, None),
            count,
            systematic.resampling,
        )
        first, rest = jax.random.split(key)
        states = cuthbert.filter(peer, y, peer.init_prepare(key=first), key=rest)
        means = jnp.einsum("tn,tni->ti", jax.nn.softmax(states.log_weights), states.particles)
        return means[1:], states.log_normalizing_constant[-1]

    def agree(ours: Any, theirs: Any) -> None:
        assert (
            np.std(np.ravel(ours[0]) - np.ravel(theirs[0])) < 0.03 and abs(ours[1] - theirs[1]) < 1
        )

    peers = {"cuthbert": partial(theirs, model, y, key)} | _particles(y, count)
    return Race(count * steps, as_called(ours, model, y, key), peers, agree=agree)


def _particles(y: Any, count: int) -> dict[str, Any]:
    """The `particles` package, which `make bench` installs apart from the extra."""
    try:
        import particles
        from particles import collectors, state_space_models
    except ImportError:
        return {}

    def run() -> Any:
        model = state_space_models.StochVol(mu=-1, rho=0.95, sigma=0.3)
        mean = collectors.Moments(mom_func=lambda weights, x: weights @ x)
        smc = particles.SMC(
            fk=state_space_models.Bootstrap(model, np.ravel(y)), N=count, ESSrmin=1, collect=[mean]
        )
        smc.run()
        return np.array(smc.summaries.moments), smc.logLt

    return {"particles": run}


def gaussian(unscented: bool) -> Race:
    from dynamax import nonlinear_gaussian_ssm as peer

    # The target stays far from a bearing of ±π, which the peer cannot cross.
    model = tm.scenarios.range_and_bearing((1000, 50, 2, 1))
    y = tm.simulate(model, jax.random.key(0), 500, 1024).observations
    method = tm.Unscented(1, 3**0.5, 2) if unscented else tm.Extended()

    def one(model: Any, y: Any) -> Any:
        f, h = (lambda x, fn=fn: fn(x, None) for fn in (model.transition, model.observation))
        params = peer.ParamsNLGSSM(
            model.initial_mean, model.initial_cov, f, model.transition_cov, h, model.observation_cov
        )
        out = (
            peer.unscented_kalman_filter(params, y, peer.UKFHyperParams())
            if unscented
            else peer.extended_kalman_filter(params, y)
        )
        return out.filtered_means, out.marginal_loglik

    def ours() -> Any:
        out = tm.filter(model, y, method=method, keep=("mean", "loglik"))
        return out.mean, out.loglik

    # The peer's jitter of 1e-9 moves its results by this much.
    return Race(
        1024 * 500,
        ours,
        {"dynamax": partial(jit(jax.vmap(one, (None, 0))), model, y)},
        tolerance=1e-3,
    )


ROWS = {
    "bootstrap": (
        "Bootstrap, stochastic volatility, 10,000 particles × 200; for each particle",
        bootstrap,
    ),
    "extended": ("Extended, range and bearing, 1,024 × 500", partial(gaussian, False)),
    "unscented": ("Unscented, the same", partial(gaussian, True)),
}
