"""The Cramér-Rao bound of nonlinear regimes, for a filter that is told them.

No filter that must guess the regimes can do better, so its mean over paths of regimes bounds them too.
"""

from typing import Self, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from .._contracts.estimates import present
from .._contracts.model import Model
from .._contracts.series import Observation, Series
from .._nonlinear import bound as single
from .._nonlinear.conditional import Conditional
from .._numerics.gaussian import Gaussian
from .._pytrees.parameters import TimeVarying, changed, unchecked, values_of
from .system import JumpModel, entry, stack

_RUNS_A_PATH = 16


def has_bound(model: Model) -> bool:
    if not isinstance(model, JumpModel):
        return single.has_bound(model)
    is_plain = len(model._given) == 1 and model.switch is None and model.recurrence is None
    regimes_fit = all(single.is_additive(x) and not x._contains_y for x in model._given[0])
    return is_plain and regimes_fit and not model._is_linear


def bound(model: Model, series: Series, runs: int) -> Float[Array, "T n n"]:
    if not isinstance(model, JumpModel):
        return single.bound(model, series, runs)

    def along(key: Array) -> Array:
        for_path, for_states = jax.random.split(key)
        path = present(model.chain._simulate(for_path, series.steps, series.inputs).regimes)
        covs = single.bound(Told.of(model, path), changed(series, key=for_states), _RUNS_A_PATH)
        if (masks := model._state_masks) is None:
            return covs
        kept = jnp.asarray(masks)[path]
        return covs * (kept[:, :, None] & kept[:, None])

    keys = jax.random.split(present(series.key), max(1, runs // 4))
    return jax.lax.map(along, keys, batch_size=min(len(keys), 256)).mean(axis=0)


class Told(Conditional):
    """The model that a switching one becomes once its regimes are known."""

    model: JumpModel
    first: Int[Array, ""]
    around: TimeVarying | Array
    """r[t] and r[t+1]."""

    @classmethod
    def of(cls, model: JumpModel, path: Int[Array, " T"]) -> Self:
        around = TimeVarying(jnp.stack([path, jnp.append(path[1:], path[-1])], axis=1))
        return unchecked(cls, model=model, first=path[0], around=around)

    @property
    def _regimes(self) -> tuple[Conditional, ...]:
        return cast(tuple[Conditional, ...], self.model._table[0])

    @property
    def state_dim(self) -> int:
        return self._regimes[0]._state.stop

    @property
    def observation_dim(self) -> int | None:
        return self.model.observation_dim

    @property
    def _is_additive(self) -> bool:
        return True

    def _prior(self) -> Gaussian:
        return entry(stack([x._prior() for x in self._regimes]), self.first)

    def _seen(self, hidden: Array, u: Array | None) -> Gaussian:
        return entry(stack([x._seen(hidden, u) for x in self._regimes]), values_of(self.around)[0])

    def _moved(self, hidden: Array, y: Observation) -> Gaussian:
        return entry(stack([x._moved(hidden, y) for x in self._regimes]), values_of(self.around)[1])

    def _move_cov(self, hidden: Array, u: Array | None) -> Float[Array, "n n"]:
        covs = stack([x._move_cov(hidden, u) for x in self._regimes])
        return entry(covs, values_of(self.around)[1])
