"""The general path: the lines X[m, :] form a Markov process, for the Kalman filter (3.27)."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._contracts.estimates import Estimates, Outcome, present
from .._contracts.series import Observation, Series, sweep
from .._engine import is_on_cpu
from .._linear.kalman import Kalman, Settled
from .._linear.plan import should_settle
from .._linear.recursions import filter_step
from .._linear.system import LinearModel, System
from .._numerics.gaussian import Affine, Gaussian, Innovation, predict
from .._pytrees.parameters import TimeVarying, at_time, values_of, varying_values
from .sites import SiteMoments, Sites, extend, sandwich, times


class Lines(LinearModel):
    """Each array has one matrix for each site of a line. The first three drive the move to the next."""

    horizontal: Array
    vertical: Array
    innovation_cov: Array
    observation: Array
    observation_cov: Array
    first: tuple[Array, Array]

    @staticmethod
    def of(sites: Sites, rows: int, columns: int) -> "Lines":
        def by_row(x: Array) -> Array:
            return x[0] if len(x) == 1 else cast(Array, TimeVarying(extend(x, rows)))

        h, v, q, *measure = (extend(x, columns, 1) for x in sites[:5])
        move = (by_row(x[1:] if len(x) > 1 else x) for x in (h, v, q))
        return Lines(*move, *map(by_row, measure), first=(v[0], q[0]))  # pyright: ignore[reportCallIssue]

    @property
    def state_dim(self) -> int:
        return self.first[0].shape[0] * self.first[0].shape[1]

    @property
    def observation_dim(self) -> int:
        return len(self.first[0]) * values_of(self.observation_cov).shape[-1]

    def _prior(self) -> Gaussian:
        cov = _line_cov(*self.first)
        return Gaussian(jnp.zeros_like(cov[0]), cov)

    def _system(self, u: Array | None) -> System:
        def law(blocks: Array, cov: Array) -> Affine:
            return Affine(_block_diagonal(blocks), jnp.zeros_like(cov[0]), cov)

        return System(
            law(self.horizontal, _line_cov(self.vertical, self.innovation_cov)),
            law(self.observation, _block_diagonal(self.observation_cov)),
        )

    def _moments(self, hidden: Gaussian) -> Estimates[None]:
        return Estimates(*self.by_site(hidden))

    def by_site(self, hidden: Gaussian) -> Gaussian:
        count, size = self.first[0].shape[:2]
        site = jnp.arange(count)
        blocks = hidden.cov.reshape(count, size, count, size)[site, :, site]
        return Gaussian(hidden.mean.reshape(count, size), blocks)


def run(sites: Sites, y: Float[Array, "M N ny"], smooth: bool) -> tuple[SiteMoments, Outcome]:
    """Filter or smooth a centred image along its first axis."""
    lines = Lines.of(sites, *y.shape[:2])
    series = Series(y.reshape(len(y), -1))
    is_constant = y.dtype == jnp.float64 and is_on_cpu() and not varying_values(lines)
    settles = is_constant and should_settle(len(lines._prior().mean), series.steps)
    method = Settled() if settles else Kalman()
    steps, outcome = (method._smooth if smooth else method._filter)(lines, series)
    expected = Gaussian(
        times(sites.observation, present(steps.predicted_mean)),
        sandwich(sites.observation, present(steps.predicted_cov)) + sites.observation_cov,
    )
    return SiteMoments(Gaussian(present(steps.mean), present(steps.cov)), expected), outcome


def likelihood(sites: Sites, y: Float[Array, "M N ny"]) -> Outcome:
    return run(sites, y, False)[1]


def causal(sites: Sites, y: Float[Array, "M N ny"]) -> SiteMoments:
    """For each n, the filter that sees the sites up to n of each line, read at n."""
    (rows, columns, width), size = y.shape, sites.mean.shape[-1]
    lines = Lines.of(sites, rows, columns)
    site_of_entry = jnp.arange(columns * width) // width

    def up_to(n: Array) -> SiteMoments:
        def step(
            lines: Lines, prior: Gaussian, y: Observation, _: None
        ) -> tuple[Gaussian, SiteMoments]:
            system, seen = lines._system(None), y.observed & (site_of_entry <= n)
            innovation, filtered, following = filter_step(system, prior, y.value, seen)
            # The entries are taken in order, so leaving out those of site n predicts it from the rest.
            toward = lax.dynamic_slice_in_dim(prior.cov, n * size, size, axis=1)
            loading, gain = cast(Innovation, innovation).weigh(system.measure.matrix @ toward)
            gain, before = gain * (site_of_entry < n), _at(lines.by_site(prior), n)
            rest = Gaussian(before.mean + gain @ innovation.residual, before.cov - gain @ loading)
            read = Affine(
                lines.observation[n], jnp.zeros((), y.value.dtype), lines.observation_cov[n]
            )
            expected = predict(rest, read)
            return following, SiteMoments(_at(lines.by_site(filtered), n), expected)

        return sweep(step, at_time(lines, 0)._prior(), lines, Series(y.reshape(rows, -1)))[1]

    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), lax.map(up_to, jnp.arange(columns)))


def _at(line: Gaussian, n: Array) -> Gaussian:
    return Gaussian(line.mean[n], line.cov[n])


def _block_diagonal(blocks: Float[Array, "N a b"]) -> Float[Array, "Na Nb"]:
    count, a, b = blocks.shape
    same = jnp.eye(count, dtype=bool)[:, None, :, None]
    return jnp.where(same, blocks[:, :, None, :], 0).reshape(count * a, count * b)


def _line_cov(vertical: Float[Array, "N d d"], cov: Float[Array, "N d d"]) -> Float[Array, "Nd Nd"]:
    """The covariance of U, where U[n] = vertical[n] U[n-1] + noise of covariance cov[n]."""
    count, size = cov.shape[:2]
    identity = jnp.eye(count * size, dtype=cov.dtype)

    def step(weights: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return (weights := now[0] @ weights + now[1]), weights

    units = identity.reshape(count, size, -1)
    weights = lax.scan(step, jnp.zeros_like(units[0]), (vertical, units))[1]
    return sandwich(weights.reshape(identity.shape), _block_diagonal(cov))
