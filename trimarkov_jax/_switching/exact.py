"""The exact filter and smoother of a decoupled model. See Abbassi (2012), §5.2.3.

If y[t+1] does not depend on the hidden state given y[t] (γ = 0), then (r, y) is a hidden Markov
chain, and x[t+1] is affine in x[t] given the regimes and y. So the weights of the branches do not
depend on x, and merging branches by their moments, as `GPB2` does, loses nothing of the mean and
the covariance.
"""

from types import ModuleType
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contracts.estimates import Estimates, present
from .._contracts.model import Extent
from .._contracts.series import Observation
from .._linear.pairwise import JointModel
from .._numerics.algebra import tolerance
from .._numerics.control import rarely
from .._numerics.gaussian import Gaussian
from .._numerics.weights import normalise
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import values_of
from .arrival import Arrival, Mixture
from .collapsing import GPB2, Pairs
from .method import Belief, Branches
from .system import JumpModel


class ExactSwitching(GPB2):
    """The exact filter and smoother, in time linear in T, for a model such as `decoupled()` gives.

    After a gap, the missing y is carried as one Gaussian for each regime. From there on the result
    is that of `GPB2`, and the error fades as the model forgets the gap.
    """

    _takes_recurrence: ClassVar[bool] = False
    _may_widen: ClassVar[bool] = False
    _takes_nonlinear: ClassVar[bool] = False

    def _prepare(self, model: JumpModel, extent: Extent) -> tuple[Self, JumpModel]:
        for regime in (regime for line in model._table for regime in line):
            if (
                not isinstance(regime, JointModel)
                or model._is_lagged
                or (checks.is_concrete(regime) and _coupled(regime, np))
            ):
                raise ValueError(
                    "ExactSwitching needs aligned pairwise or triplet regimes in which y[t+1] does not "
                    "depend on the hidden state (γ = 0); use model.decoupled(), or GPB2"
                )
        return self, model

    def step(self, model: JumpModel, belief: Belief, y: Observation) -> tuple[Belief, Estimates]:
        following, estimates = super().step(model, belief, y)
        coupled = model._stacked(lambda regime: _coupled(cast(JointModel, regime), jnp)).any()
        estimates.step_loglik = jnp.where(coupled, jnp.nan, present(estimates.step_loglik))
        return following, estimates

    def _pairs(
        self, filtered: Mixture, onward: Arrival, y: Observation, later: Mixture, branches: Branches
    ) -> Pairs:
        """Given r[t] and y[t], later data say nothing more about x[t]."""
        potentials, shifts = branches
        count = len(potentials)
        now = jax.tree.map(lambda x: jnp.repeat(x[:, None], count, axis=1), filtered.parts)
        kernel = normalise(filtered.log_weights[:, None] + potentials, axis=0)[0]
        matrices = onward.by_state(onward.moves.matrix, 1)
        matrices = matrices if len(matrices) == 1 else onward.by_state(matrices)
        then = Gaussian(
            later.parts.mean + present(shifts), lax.broadcast(later.parts.cov, (count,))
        )
        exact = Pairs(kernel, now, then, matrices @ now.cov)
        approximate = super()._pairs
        return rarely(
            ~y.observed.all(), lambda: approximate(filtered, onward, y, later, branches), exact
        )


def _coupled(regime: JointModel, xp: ModuleType) -> Array:
    """Whether any γ is more than rounding, beside the spreads of the variables that it links."""
    hidden = regime._hidden_dim
    matrix = xp.asarray(values_of(regime.transition))
    noise = xp.asarray(values_of(regime.transition_cov))

    def largest(cov: AnyArray) -> AnyArray:
        return xp.diagonal(cov, axis1=-2, axis2=-1).reshape(-1, cov.shape[-1]).max(axis=0)

    variance = largest(noise) + largest(xp.asarray(regime.initial_cov))
    effect = matrix[..., hidden:, :hidden] ** 2 * xp.where(
        variance[:hidden] > 0, variance[:hidden], 1
    )
    return (effect > tolerance(matrix) ** 1.6 * variance[hidden:, None]).any()
