"""A decoupled switching model that stands in for another model."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._contracts.model import Model
from .._discrete.states import Chain
from .._pytrees import checks
from .._pytrees.parameters import Parameter, parameter
from .model import Switching


class Surrogate(Switching):
    """What `surrogate` returns. Its default method is `ExactSwitching`.

    Attributes:
        filter_error: the mean squared error of each entry of the filtered state, on simulations of
            the original model that the fit did not see.
        smoother_error: that of the smoothed state.
        state_variance: that of the state's own mean, which takes no account of y.
    """

    filter_error: Float[Array, "*batch nx"] = parameter("nx", kind="fixed", default=())
    smoother_error: Float[Array, "*batch nx"] = parameter("nx", kind="fixed", default=())
    state_variance: Float[Array, "*batch nx"] = parameter("nx", kind="fixed", default=())

    def __init__(
        self,
        chain: Chain,
        regimes: Sequence[Model],
        filter_error: Parameter,
        smoother_error: Parameter,
        state_variance: Parameter,
    ) -> None:
        super().__init__(chain, regimes)
        self._assign(
            filter_error=filter_error, smoother_error=smoother_error, state_variance=state_variance
        )

    def _arguments(self) -> dict[str, PyTree]:
        return {name: x for name, x in super()._arguments().items() if x is not None}

    def __repr__(self) -> str:
        errors = (self.filter_error, self.smoother_error, self.state_variance)
        if not checks.is_concrete(errors):
            return "Surrogate(traced)"
        names = ("filter", "smoother", "without y")
        shown = (np.array2string(np.asarray(x).squeeze(), precision=4) for x in errors)
        return "\n".join(
            [
                f"Surrogate of {self.regime_count} regimes; mean squared error on held-out simulations:",
                *(f"  {name:<10}{x}" for name, x in zip(names, shown, strict=True)),
            ]
        )
