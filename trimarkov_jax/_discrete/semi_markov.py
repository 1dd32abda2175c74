"""A chain whose stays have any law. With the time left, it is a Markov chain again."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.model import Parameterised
from .._engine.program import package_settings
from .._numerics.densities import negative_binomial_log_density, poisson_log_density
from .._pytrees import checks
from .._pytrees.parameters import Parameter, parameter, values_of, varying_values
from .._pytrees.precision import in_own_type
from .chain import check_nothing_lost, check_stationary_start, stationary_of, stays_of
from .kernels import Countdown, survival
from .states import Chain, StateAxes


class Stays(Parameterised):
    """A stay lasts one step and a Poisson or negative binomial number more, up to `longest` in all."""

    rate: Float[Array, "*batch K"] = parameter("K", kind="rate")
    size: Float[Array, "*batch K"] | None = parameter("K", kind="rate", default=None)
    longest: int = eqx.field(static=True, default=1)
    _shared_axis: ClassVar[str | None] = "K"

    def __init__(self, rate: Parameter, size: Parameter | None = None, *, longest: int) -> None:
        self.longest = checks.as_count("longest", longest)
        self._assign(rate=rate, size=size)
        if (
            checks.is_concrete(self.rate)
            and (mean := 1 + np.asarray(values_of(self.rate)).max()) > 10 * longest
        ):
            raise ValueError(
                f"longest is {longest}, far under the mean stay of {mean:g} steps that rate gives"
            )

    def logs(self) -> Float[Array, "*batch K D"]:
        extra, rate = jnp.arange(self.longest, dtype=self.rate.dtype), self.rate[..., None]
        if self.size is None:
            return jax.nn.log_softmax(poisson_log_density(extra, rate))
        return jax.nn.log_softmax(negative_binomial_log_density(extra, rate, self.size[..., None]))


class SemiMarkovChain(Chain):
    """Regimes that last for times of any law. A step costs K² + K D, for D durations.

    The auxiliary label, in `aux` and `aux_probs`, is the number of steps that the stay has left after
    this one. It serves as the chain of `HiddenMarkov` and of `Switching`.

    Args:
        transition: `transition[i, j]` is the probability that a stay in i is followed by one in j. Its
            diagonal is usually zero.
        durations: `durations[k, d - 1]` is the probability that a stay in k lasts d steps. One row may
            serve all the regimes.
        initial: the law of r[0], whose stay then begins at step 0. By default the chain is stationary,
            and so starts within a stay.
    """

    transition: Float[Array, "*batch K K"] = parameter("K", "K", kind="stochastic")
    durations: Float[Array, "*batch K D"] | Stays = parameter("K1", "D", kind="stochastic")
    initial: Float[Array, "*batch K"] | None = parameter("K", kind="stochastic", default=None)

    def __init__(
        self, transition: Parameter, durations: Parameter | Stays, initial: Parameter | None = None
    ) -> None:
        if isinstance(durations, Stays):
            self._assign(transition=transition, initial=initial)
            self.durations, rows = durations, checks.check_shapes(durations)["K"]
        else:
            self._assign(transition=transition, durations=durations, initial=initial)
            rows = checks.check_shapes(self)["K1"]
        self._check_shapes()
        if rows not in (1, self.regime_count):
            raise ValueError(
                f"durations must have a row for each of the {self.regime_count} regimes, or one for "
                f"all, not {rows}"
            )
        if initial is None:
            check_stationary_start(self, self.transition)

    def _check_start(self) -> None:
        if self.initial is None:
            check_nothing_lost(self.transition)

    @staticmethod
    def poisson(
        transition: Parameter, rate: Parameter, longest: int, initial: Parameter | None = None
    ) -> "SemiMarkovChain":
        """A stay in k lasts 1 + Poisson(`rate[k]`) steps, given that it is at most `longest`."""
        return SemiMarkovChain(transition, Stays(rate, longest=longest), initial)

    @staticmethod
    def negative_binomial(
        transition: Parameter,
        rate: Parameter,
        size: Parameter,
        longest: int,
        initial: Parameter | None = None,
    ) -> "SemiMarkovChain":
        """As `poisson`, with the variance rate + rate² / size. A size of 1 gives geometric stays."""
        return SemiMarkovChain(transition, Stays(rate, size, longest=longest), initial)

    @property
    def regime_count(self) -> int:
        """The number of regimes, K."""
        return values_of(self.transition).shape[-1]

    @in_own_type
    @package_settings()
    def mean_stays(self) -> Float[Array, "*batch K"]:
        """The mean number of steps in a row in each regime."""
        if varying_values(self):
            raise ValueError("mean_stays needs constant parameters, not TimeVarying ones")
        table = self._table
        table = np.asarray(table) if checks.is_concrete(table) else table
        return stays_of(self.transition, (table * np.arange(1, table.shape[-1] + 1)).sum(axis=-1))

    @property
    def _table(self) -> Float[Array, "*batch K D"]:
        return (
            jnp.exp(self.durations.logs()) if isinstance(self.durations, Stays) else self.durations
        )

    @property
    def _axes(self) -> StateAxes:
        own = self.durations
        longest = own.longest if isinstance(own, Stays) else values_of(own).shape[-1]
        return StateAxes(1, self.regime_count, longest, 1)

    def _kernel(self) -> Countdown:
        return Countdown(self.transition, jnp.broadcast_to(self._table, self._axes[1:3]))

    def _first(self) -> Float[Array, " S"]:
        durations = self._kernel().durations
        if self.initial is not None:
            return (self.initial[:, None] * durations).reshape(-1)
        time = (stationary_of(self.transition)[:, None] * survival(durations)).reshape(-1)
        return time / time.sum()
