"""An update whose posterior is a mixture of Kalman updates, replaced by one Gaussian with its moments."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._contracts.cross_cov import has_cross_cov
from .._contracts.method import Method
from .._contracts.model import Extent, Model
from .._contracts.series import Observation
from .._linear.kalman import Kalman
from .._nonlinear.conditional import Conditional
from .._nonlinear.filter import Approximate
from .._nonlinear.rule import shocks_of
from .._nonlinear.taylor import Extended
from .._numerics.algebra import Pivots, symmetric
from .._numerics.gaussian import LOG_2PI, Affine, Gaussian, Innovation, innovate, update
from .._pytrees.parameters import parts
from .._switching.collapsing import GPB2, IMM
from .._switching.interacting import Interacting, Updated
from .._switching.regimes import Regimes
from .._switching.system import JumpModel


class Verdict(NamedTuple):
    """With K the Kalman gain, the mean moves by `K shift`, and the Kalman covariance gains `K shift_cov K'`.

    `cov` is that of y before it is seen.
    """

    shift: Float[Array, " m"]
    shift_cov: Float[Array, "m m"]
    evidence: Float[Array, ""]
    cov: Float[Array, "m m"]
    extras: dict[str, Array]


class Robust(Interacting):
    _needs_regimes: bool = eqx.field(static=True)

    def _configure(self, method: Method | None) -> None:
        self._needs_regimes = type(method) in (IMM, GPB2)
        if not self._needs_regimes and not isinstance(method, Kalman | Approximate | None):
            raise TypeError(
                "method must be Kalman(), a Gaussian approximation such as Unscented(), IMM() or "
                f"GPB2(), not {method!r}"
            )
        rule = method.method if isinstance(method, IMM | GPB2) else method
        self.rule = rule if isinstance(rule, Approximate) else Extended()
        self.merges_first = isinstance(method, IMM)

    def _stable_form(self, model: Model) -> None:
        return None

    def _prepare(self, model: Model, extent: Extent) -> tuple[Method, Model]:
        name, regimes = type(self).__name__, Regimes(model)
        if self._needs_regimes and not isinstance(model, JumpModel):
            raise ValueError(f"method, inside {name}, needs a Switching model, with regimes")
        if regimes.first._contains_y or any(has_cross_cov(x) for _, x in parts(model)):
            raise ValueError(
                f"model: {name} needs an observation noise of its own, which a pairwise model or one "
                "with cross_cov lacks"
            )
        if getattr(model, "_diffuse_states", ()):
            raise ValueError(
                f"model: {name} cannot start from a diffuse state; give an initial_cov"
            )
        return super()._prepare(model, extent)

    @abc.abstractmethod
    def _entries(self, model: Conditional, y: Observation) -> Bool[Array, " m"]:
        """Those that the update reads."""

    @abc.abstractmethod
    def _judge(
        self, model: Conditional, ahead: Innovation, around: Gaussian, y: Observation
    ) -> Verdict:
        """`ahead` has the prediction of y, from the linearisation `around` that law."""

    def _update(self, regime: Conditional, prior: Gaussian, y: Observation) -> Updated:
        def condition(measure: Affine, around: Gaussian) -> tuple[Gaussian, Updated]:
            entries = self._entries(regime, y)
            ahead, cross = innovate(prior, measure, measure.offset, entries)
            verdict, centre = self._judge(regime, ahead, around, y), ahead.expected.mean
            mean, cov = update(
                prior, measure, centre + verdict.shift, entries, shocks_of(regime, prior, y)
            )[0]
            gain = ahead.weigh(cross)[1] @ ahead.pivots.decorrelate
            posterior = Gaussian(mean, symmetric(cov + gain @ verdict.shift_cov @ gain.T))
            expected = Gaussian(centre, verdict.cov)
            return posterior, Updated(posterior, verdict.evidence, expected, verdict.extras)

        return self.rule._measured(regime, prior, y.input, condition)[1]


def log_normal(found: Pivots, errors: Float[Array, "... m"]) -> tuple[Array, Array]:
    """The log-density of errors whose covariance has these pivots, and their squared distance."""
    distance = (errors @ found.decorrelate.T) ** 2 @ found.precision
    spread = (found.used * LOG_2PI + jnp.log(jnp.where(found.used, found.variance, 1))).sum()
    return -0.5 * (spread + distance), distance
