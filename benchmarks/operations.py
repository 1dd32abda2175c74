"""Operations in an ordinary step of the program lowered for CUDA, beside a textbook `vmap` of the job.

No GPU is needed, and no time is measured. Views, such as reshapes and slices, are not counted: they fuse.
"""

import collections
import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

import trimarkov_jax as tm
from trimarkov_jax._engine.cuda import toolkit
from trimarkov_jax._runtime import compiled

from . import discrete, linear, page

SERIES, STEPS, PARTICLES = 8, 50, 100
_FREE = frozenset(
    """constant iota broadcast_in_dim reshape slice transpose return get_tuple_element tuple
    optimization_barrier""".split()  # noqa: SIM905
)


class Count(NamedTuple):
    """Over the loops in time. `inner` counts the loops and the branches within them."""

    operations: int
    products: int
    inner: int


@contextlib.contextmanager
def as_on_a_gpu(kernels: bool = False) -> Iterator[None]:
    """The verbs choose the programs that they do on an accelerator."""
    _forget_programs()
    try:
        with (
            mock.patch("jax.default_backend", lambda: "gpu"),
            mock.patch.object(toolkit, "is_installed", lambda: kernels),
        ):
            yield
    finally:
        _forget_programs()


def _forget_programs() -> None:
    """They are not kept apart by device."""
    for member in compiled.room.members:
        member.forget()
    jax.clear_caches()


def count(fn: Callable[..., Any], *args: Any) -> Count:
    """Of a branch outside the loops, only the shortest way counts: it is the ordinary one."""
    with as_on_a_gpu():
        lowered = jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",))
    module = lowered.compiler_ir("stablehlo")
    functions = {op.attributes["sym_name"].value: op for op in module.body if op.regions}

    def walk(region: Any, depth: int) -> Iterator[str]:
        for op in (view.operation for block in region for view in block):
            name = op.name.partition(".")[2]
            if name == "call":
                yield from walk(functions[op.attributes["callee"].value].regions[0], depth)
            elif name == "case" and len(op.regions) == 1:  # JAX's choice of a platform
                pass
            elif depth and name not in _FREE and not _converts_nothing(op):
                yield name
            if name == "while" and (depth or _runs_over_time(op)):
                yield from walk(op.regions[1], depth + 1)
            elif name == "case":
                ways = [list(walk(way, depth)) for way in op.regions]
                yield from itertools.chain(*ways) if depth else min(ways, key=len)

    found = collections.Counter(walk(functions["main"].regions[0], 0))
    return Count(found.total(), found["dot_general"], found["while"] + found["case"])


def _runs_over_time(loop: Any) -> bool:
    """The first step may come before the loop."""
    return any(size in (STEPS, STEPS - 1) for x in loop.operands for size in x.type.shape)


def _converts_nothing(op: Any) -> bool:
    return op.name == "stablehlo.convert" and op.operands[0].type == op.results[0].type


def kalman(model: Any, y: Any) -> Any:
    """A missing entry gets a zero row of H, and a unit noise of its own."""
    f, q, h, r, mean, cov = jax.tree.leaves(model)

    def step(carry: Any, y: Any) -> Any:
        (mean, cov, loglik), seen = carry, ~jnp.isnan(y)
        own, noise = h * seen[:, None], jnp.where(seen & seen[:, None], r, jnp.eye(len(y)))
        error, cross = jnp.where(seen, y, 0) - own @ mean, own @ cov
        factor = jnp.linalg.cholesky(cross @ own.T + noise)
        white, gain = (solve_triangular(factor, x, lower=True) for x in (error, cross))
        mean, cov = mean + gain.T @ white, cov - gain.T @ gain
        loglik -= (0.5 * (white**2 + seen * np.log(2 * np.pi)) + jnp.log(jnp.diag(factor))).sum()
        ahead = f @ cov @ f.T + q
        return (f @ mean, 0.5 * (ahead + ahead.T), loglik), (mean, cov)

    (*_, loglik), (means, covs) = lax.scan(step, (mean, cov, 0.0), y)
    return means, covs, loglik


def rauch_tung_striebel(model: Any, y: Any) -> Any:
    f, q, (means, covs, loglik) = model.transition, model.transition_cov, kalman(model, y)

    def step(later: Any, now: Any) -> Any:
        cross = f @ now[1]
        ahead = cross @ f.T + q
        gain = cho_solve((jnp.linalg.cholesky(ahead), True), cross).T
        smoothed = (
            now[0] + gain @ (later[0] - f @ now[0]),
            now[1] + gain @ (later[1] - ahead) @ gain.T,
        )
        return smoothed, smoothed

    last = means[-1], covs[-1]
    end = f @ last[0], f @ last[1] @ f.T + q
    return *lax.scan(step, end, (means, covs), reverse=True)[1], loglik


def forward_backward(model: Any, y: Any) -> Any:
    move, mean, variance = (
        model.chain.transition,
        model.emission.mean[:, 0],
        model.emission.cov[:, 0, 0],
    )

    def onward(carry: Any, y: Any) -> Any:
        logs = jnp.where(jnp.isnan(y), 0, jax.scipy.stats.norm.logpdf(y, mean, variance**0.5))
        weights = carry[0] * jnp.exp(logs - (top := logs.max()))
        filtered = weights / (total := weights.sum())
        return (filtered @ move, carry[1] + top + jnp.log(total)), filtered

    def back(later: Any, filtered: Any) -> Any:
        smoothed = filtered * (move @ (later / (filtered @ move)))
        return smoothed, smoothed

    (last, loglik), filtered = lax.scan(onward, (model.chain.initial, 0.0), y)
    return lax.scan(back, last, filtered, reverse=True)[1], loglik


def bootstrap(model: Any, y: Any, key: Any) -> Any:
    def step(carry: Any, now: Any) -> Any:
        (x, loglik), (y, key) = carry, now
        for_ancestors, for_moves = jax.random.split(key)
        logs = jnp.where(
            jnp.isnan(y[0]), 0, jax.vmap(lambda x: model.log_likelihood(x, y, None))(x)
        )
        total = jax.nn.logsumexp(logs)
        weights = jnp.exp(logs - total)
        places = (jnp.arange(PARTICLES) + jax.random.uniform(for_ancestors)) / PARTICLES
        survivors = x[jnp.searchsorted(jnp.cumsum(weights), places)]
        moved = jax.vmap(lambda key, x: model.sample_transition(key, x, None))(
            jax.random.split(for_moves, PARTICLES), survivors
        )
        return (moved, loglik + total - np.log(PARTICLES)), weights @ x

    keys = jax.random.split(key, STEPS + 1)
    first = jax.vmap(model.sample_initial)(jax.random.split(keys[0], PARTICLES))
    (_, loglik), means = lax.scan(step, (first, 0.0), (y, keys[1:]))
    return means, loglik


class Job(NamedTuple):
    ours: Callable[..., Any]
    textbook: Callable[..., Any]
    args: tuple[Any, ...]


def jobs() -> dict[str, Job]:
    """4 states and 2 observations, with a model for each series and gaps."""

    def verb(name: str, *keep: str, **options: Any) -> Callable[..., Any]:
        def run(model: Any, y: Any, key: Any = None) -> Any:
            out = getattr(tm, name)(model, y, keep=keep, key=key, **options)
            return tuple(getattr(out, field) for field in keep)

        return run

    def slope(loglik: Callable[..., Any]) -> Callable[..., Any]:
        return jax.grad(lambda model, y: loglik(model, y).sum())

    def with_gaps(model: Any, y: Any) -> tuple[Any, Any]:
        return model, jnp.where(np.random.default_rng(0).random(y.shape) < 0.1, jnp.nan, y)

    each, moments = with_gaps(*linear.problem(SERIES, STEPS, True)), ("mean", "cov", "loglik")
    chain = with_gaps(*discrete.problem(SERIES, STEPS, 4))
    return {
        "filter": Job(verb("filter", *moments), jax.vmap(kalman), each),
        "smoother": Job(verb("smooth", *moments), jax.vmap(rauch_tung_striebel), each),
        "gradient": Job(slope(tm.loglik), slope(lambda *a: jax.vmap(kalman)(*a)[2]), each),
        "hidden chain": Job(
            verb("smooth", "regime_probs", "loglik"), jax.vmap(forward_backward, (None, 0)), chain
        ),
        "bootstrap": Job(
            verb("filter", "mean", "loglik", method=tm.Bootstrap(PARTICLES, threshold=1)),
            lambda model, y, key: jax.vmap(bootstrap, (None, 0, 0))(
                model, y, jax.random.split(key, SERIES)
            ),
            (tm.scenarios.stochastic_volatility(), chain[1], jax.random.key(0)),
        ),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    header, rows = (
        ("job", "operations: ours, textbook", "ratio", "products", "inner loops and branches"),
        [],
    )
    for name, job in jobs().items():
        ours, textbook = (count(fn, *job.args) for fn in job[:2])
        both = [f"{a}, {b}" for a, b in zip(ours, textbook, strict=True)]
        rows.append([name, both[0], f"**{ours.operations / textbook.operations:.2f}**", *both[1:]])
    print(*page.lines(header, rows), sep="\n")
    if "--write" in sys.argv:
        page.write("operations", header, rows, [row[0] for row in rows])


if __name__ == "__main__":
    main()
