"""Linear Gaussian models: 4 states and 2 observations unless a row says otherwise."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trimarkov_jax as tm

from . import kalman_peers
from .harness import Race, as_called, mesh

KEEP = ("mean", "loglik")


def problem(series: int, steps: int, each: bool, n: int = 4, m: int = 2) -> tuple[Any, Any]:
    """A stable random model, or one for each series, and data. Nothing here compiles a filter."""
    rng, batch = np.random.default_rng(0), (series,) * each

    def covariance(size: int) -> np.ndarray:
        a = rng.normal(size=(*batch, size, size))
        return a @ a.swapaxes(-1, -2) / size + 0.5 * np.eye(size)

    transition = 0.9 * np.linalg.qr(rng.normal(size=(*batch, n, n)))[0]
    parts = (transition, covariance(n), rng.normal(size=(*batch, m, n)), covariance(m))
    model = tm.LinearGaussian(*parts, rng.normal(size=(*batch, n)), covariance(n))
    return model, jnp.asarray(2 * rng.normal(size=(series, steps, m)))


def ours(model: Any, y: Any, verb: str = "filter") -> Any:
    def run(model: Any, y: Any) -> Any:
        devices = mesh() if y.ndim > 2 else None
        if verb == "loglik":
            return tm.loglik(model, y, mesh=devices)
        out = getattr(tm, verb)(model, y, keep=KEEP, mesh=devices)
        return out.mean, out.loglik

    return as_called(run, model, y)


def race(model: Any, y: Any, verb: str, fast: tuple[str, ...], slow: tuple[str, ...] = ()) -> Race:
    """The `slow` peers run on the first 64 series only."""
    peers = {name: getattr(kalman_peers, name)(model, y, verb) for name in fast}
    few = jax.tree.map(lambda x: x[:64], model) if model.batch_shape else model
    peers |= {name: getattr(kalman_peers, name)(few, y[:64], verb) for name in slow}
    units = dict.fromkeys(slow, y[:64, ..., 0].size)
    return Race(y[..., 0].size, ours(model, y, verb), peers, peer_units=units, data=y)


def each(verb: str, series: int = 2048, n: int = 4, m: int = 2) -> Race:
    return race(*problem(series, 500, True, n, m), verb, ("dynamax",), ("statsmodels", "cuthbert"))


def gaps() -> Race:
    model, y = problem(2048, 500, False)
    y = jnp.where(np.random.default_rng(1).random(y.shape) < 0.1, jnp.nan, y)
    return race(model, y, "filter", ("dynamax",), ("statsmodels", "cuthbert"))


def shared() -> Race:
    model, y = problem(2048, 500, False)
    return race(model, y, "filter", ("dynamax", "simdkalman"), ("statsmodels", "cuthbert"))


def long(verb: str) -> Race:
    model, (y,) = problem(1, 100_000, False)
    return race(model, y, verb, ("dynamax", "statsmodels", "cuthbert"))


def sized(n: int, series: int, steps: int | None = None) -> Race:
    """A model each, with half as many observations as states. Large cases have fewer steps."""
    steps = steps or int(np.clip(2**26 // (series * n * n), 16, 500))
    model, y = problem(series, steps, True, n, max(n // 2, 1))
    if series == 1:
        model, y = jax.tree.map(lambda x: x[0], (model, y))
    looping = ("statsmodels", "fast_kalman") if n <= 8 else ("statsmodels",)
    fast, slow = (("dynamax",), looping) if series > 64 else (("dynamax", *looping), ())
    return dataclasses.replace(race(model, y, "filter", fast, slow), agree=_agree_at_the_end)


def _agree_at_the_end(ours: Any, theirs: Any) -> None:
    """On the series and the steps that the peer gives; one gives only the last mean."""
    (means, logliks), (their_means, their_logliks) = ours, theirs
    count = len(their_means) if means.ndim == 3 else None
    last = means[:count, ..., -their_means.shape[-2] :, :] if count else means[-len(their_means) :]
    np.testing.assert_allclose(last, their_means, 1e-6, 1e-6)
    if their_logliks is not None:
        np.testing.assert_allclose(logliks[:count] if count else logliks, their_logliks, 1e-6, 1e-6)


ROWS = {
    "each": ("Filter 2,048 × 500, a model each", partial(each, "filter")),
    "gaps": ("The same, one model, 10% of entries missing", gaps),
    "smoother": ("Smoother 2,048 × 500, a model each", partial(each, "smooth")),
    "shared": ("Filter 2,048 × 500, one model, no gaps", shared),
    "likelihood": ("Log-likelihood of one series of 100,000 steps", partial(long, "loglik")),
    "long": ("Filter one series of 100,000 steps", partial(long, "filter")),
    "twelve": (
        "Filter 512 × 500, 12 states, 4 observations, a model each",
        partial(each, "filter", 512, 12, 4),
    ),
}
