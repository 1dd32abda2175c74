"""The kernel Kalman particle filter: a mixture of small Gaussians in place of points."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from .._contracts.estimates import Estimates, present
from .._contracts.series import Observation
from .._linear.method import Belief
from .._linear.system import GaussianModel, LinearModel
from .._numerics.algebra import root
from .._numerics.gaussian import Gaussian
from .._particle.method import Cloud, ParticleMethod, over_paths
from .._particle.resampling import Scheme, effective_size
from .._particle.summary import average, moments
from .._pytrees import checks
from .conditional import Conditional
from .dynamics import GaussianDynamics
from .taylor import Extended


class KernelParticle(ParticleMethod[GaussianModel, Cloud]):
    """Each particle is a Gaussian kernel that takes an extended Kalman step.

    Before a step, a kernel keeps `bandwidth²` of its covariance and spends the rest on a random move
    of its centre, which leaves the mixture's law as it is. Kernels so stay small enough to linearise
    on, and weights degenerate less than those of points.

    Args:
        particles: the number of kernels.
        bandwidth: from 0 (points) to 1 (a Gaussian sum); by default Silverman's rule.
        threshold: as in `Bootstrap`.
        resampling: as in `Bootstrap`.
    """

    models: ClassVar[tuple[type, ...]] = (GaussianModel,)
    bandwidth: float | None = eqx.field(static=True)

    def __init__(
        self,
        particles: int,
        *,
        bandwidth: float | None = None,
        threshold: float = 0.5,
        resampling: Scheme = "systematic",
    ) -> None:
        self._configure(particles, threshold, resampling)
        self.bandwidth = None if bandwidth is None else checks.as_fraction("bandwidth", bandwidth)

    def init(self, model: GaussianModel, key: PRNGKeyArray | None) -> Cloud:
        prior = model._prior()
        return Cloud.even(
            jax.tree.map(lambda x: jnp.broadcast_to(x, (self.particles, *x.shape)), prior),
            prior.mean.dtype,
        )

    def step(
        self, model: GaussianModel, belief: Cloud, y: Observation
    ) -> tuple[Cloud, Estimates[None]]:
        assert y.key is not None
        for_ancestors, for_centres = jax.random.split(y.key)
        kernels, prior, _ = self._survivors(for_ancestors, belief)
        size = kernels.mean.shape[1]
        usual = (4 / (self.particles * (size + 2))) ** (2 / (size + 4))
        share = usual if self.bandwidth is None else self.bandwidth**2
        share = min(share, 1)

        def one(
            mapped: tuple[Gaussian, Array], model: LinearModel | Conditional, y: Observation
        ) -> tuple[Gaussian, Estimates[None]]:
            (mean, cov), white = mapped
            kernel = Gaussian(mean + (1 - share) ** 0.5 * root(cov) @ white, share * cov)
            following, estimates = Extended().step(model, Belief(kernel, None), y)
            return following.hidden, estimates

        def mixed(
            means: Array | None, covs: Array | None, weights: Array, angles: tuple[int, ...]
        ) -> Gaussian:
            mean, spread = moments(means, weights, angles)
            return Gaussian(mean, spread + average(covs, weights))

        white = jax.random.normal(for_centres, kernels.mean.shape, kernels.mean.dtype)
        kernels, each = over_paths(one, (kernels, white), model, y)
        cloud, loglik = Cloud.weighed(kernels, prior, present(each.step_loglik))
        extras = {"particles": each.mean, "log_weights": cloud.log_weights}
        out = Estimates(step_loglik=loglik, ess=effective_size(cloud.weights), extras=extras)
        angles = GaussianDynamics(model).angles()
        out.mean, out.cov = mixed(each.mean, each.cov, cloud.weights, angles.states)
        if each.aux_mean is not None:
            out.aux_mean, out.aux_cov = mixed(
                each.aux_mean, each.aux_cov, cloud.weights, angles.aux
            )
        out.observation_mean, out.observation_cov = mixed(
            each.observation_mean, each.observation_cov, jnp.exp(prior), angles.observations
        )
        return cloud, out
