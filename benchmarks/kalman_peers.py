"""The Kalman filters of other libraries. Each call gives the means, if wanted, and the likelihood."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .harness import Call, batched, jit


def dynamax_params(model: Any) -> Any:
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    return make_lgssm_params(
        model.initial_mean,
        model.initial_cov,
        model.transition,
        model.transition_cov,
        model.observation,
        model.observation_cov,
    )


def _jitted(one: Any, model: Any, y: Any) -> Call:
    run = one if y.ndim == 2 else batched(one, (0 if model.batch_shape else None, 0))
    return partial(jit(run), model, y)


def dynamax(model: Any, y: Any, verb: str = "filter") -> Call:
    from dynamax.linear_gaussian_ssm import lgssm_filter, lgssm_smoother

    gaps = bool(jnp.isnan(y).any())

    def one(model: Any, y: Any) -> Any:
        params, surplus = dynamax_params(model), 0
        if gaps:  # it takes no NaN, so a missing entry becomes a zero that measures nothing
            seen, old = ~jnp.isnan(y), params.emissions
            cov = jnp.where(seen[:, None] & seen[..., None], old.cov, jnp.eye(y.shape[1]))
            params = params._replace(
                emissions=old._replace(weights=seen[..., None] * old.weights, cov=cov)
            )
            y, surplus = jnp.nan_to_num(y), 0.5 * jnp.log(2 * jnp.pi) * (~seen).sum()
        out = (lgssm_smoother if verb == "smooth" else lgssm_filter)(params, y)
        means = getattr(out, f"{verb}ed_means", None)
        return means, out.marginal_loglik + surplus

    return _jitted(one, model, y)


def cuthbert(model: Any, y: Any, verb: str = "filter") -> Call:
    import cuthbert
    from cuthbert.gaussian import kalman

    def one(model: Any, y: Any) -> Any:
        f, q, h, r, mean, cov = jax.tree.leaves(model)
        q, r, cov = map(jnp.linalg.cholesky, (q, r, cov))

        def move(now: Any) -> Any:  # its first state comes before the first observation
            return jnp.where(now[0], f, jnp.eye(len(f))), 0 * mean, now[0] * q

        peer = kalman.build_filter(mean, cov, move, lambda now: (h, 0 * r[0], r, now[1]))
        inputs = (jnp.arange(len(y)) > 0, y)
        out = cuthbert.filter(peer, inputs, peer.init_prepare())
        states = cuthbert.smoother(kalman.build_smoother(move), out) if verb == "smooth" else out
        return None if verb == "loglik" else states.mean[1:], out.log_normalizing_constant[-1]

    return _jitted(one, model, y)


def simdkalman(model: Any, y: Any, verb: str = "filter") -> Call:
    from simdkalman import KalmanFilter

    f, q, h, r, mean, cov = map(np.asarray, jax.tree.leaves(model))
    peer, data = KalmanFilter(f, q, h, r), np.asarray(y)
    constant = 0.5 * np.log(2 * np.pi) * y.shape[1] * y.shape[2]  # which it leaves out

    def run() -> Any:
        out = peer.compute(
            data,
            0,
            mean[:, None],
            cov,
            smoothed=False,
            filtered=True,
            covariances=False,
            observations=False,
            log_likelihood=True,
        )
        return out.filtered.states.mean, out.log_likelihood - constant

    return run


def statsmodels(model: Any, y: Any, verb: str = "filter") -> Call:
    """One object for each series, made beforehand; only the compiled passes are timed."""
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

    peers, arrays = [], [np.asarray(x) for x in jax.tree.leaves(model)]
    for i, series in enumerate(np.array(y).reshape(-1, *y.shape[-2:])):
        f, q, h, r, mean, cov = (np.array(x[i] if model.batch_shape else x) for x in arrays)
        options = {
            "transition": f,
            "state_cov": q,
            "design": h,
            "obs_cov": r,
            "selection": np.eye(len(f), dtype=f.dtype),
        }
        peer = kalman_smoother.KalmanSmoother(len(h), len(f), dtype=f.dtype, **options)
        peer.initialize_known(mean, cov)
        peer.bind(series)
        if verb != "smooth":
            peer.conserve_memory = (
                kalman_filter.MEMORY_CONSERVE
                ^ kalman_filter.MEMORY_NO_FILTERED_MEAN * (verb == "filter")
            )
        peers.append(peer)

    def one(peer: Any) -> Any:
        out = peer._filter()
        states = (
            peer._smooth(kalman_smoother.SMOOTHER_STATE).smoothed_state
            if verb == "smooth"
            else out.filtered_state
        )
        return np.asarray(states).T, np.sum(out.loglikelihood)

    def run() -> Any:
        means, logliks = (
            one(peers[0]) if y.ndim == 2 else map(np.array, zip(*map(one, peers), strict=True))
        )
        return None if verb == "loglik" else means, logliks

    return run


def fast_kalman(model: Any, y: Any, verb: str = "filter") -> Call:
    """Its quickest call: a loop in C++, for up to 8 states, that gives nothing but the last mean."""
    from kalman import LinearKalmanFilter

    jobs, arrays = [], [np.asarray(x) for x in jax.tree.leaves(model)]
    for i, series in enumerate(np.array(y).reshape(-1, *y.shape[-2:])):
        f, q, h, r, *start = ((x[i] if model.batch_shape else x).ravel().tolist() for x in arrays)
        peer = LinearKalmanFilter(model.state_dim, y.shape[-1])
        peer.F, peer.Q, peer.H, peer.R = f, q, h, r
        jobs.append((peer, start, series[0].tolist(), series[1:]))

    def one(peer: Any, start: list[list[float]], first: list[float], rest: np.ndarray) -> Any:
        peer.x, peer.P = start
        peer.correct(first)
        return peer.update_many(rest)["x"]

    return lambda: (np.reshape([one(*job) for job in jobs], (*y.shape[:-2], 1, -1)), None)
