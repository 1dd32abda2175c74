"""What a method reports: of one step, of a pass over a series, and of a drawn path."""

import dataclasses
from collections.abc import Mapping
from typing import Generic, NamedTuple, Protocol, Self, TypeVar, cast, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from .results import Trajectories

Detail = TypeVar("Detail")
Other = TypeVar("Other")
Value = TypeVar("Value")

_DETAIL_KEY = "_detail"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Estimates(Generic[Detail]):
    """The estimates of one step, or of all steps stacked. `Estimate` describes the fields.

    `extras` holds those that it lacks. `detail` is what the method's family keeps for its own later
    passes and for EM; no result shows it.
    `a | b` is `a` with the fields that `b` has in place of its own.
    """

    mean: PyTree | None = None
    cov: Array | None = None
    aux_mean: Array | None = None
    aux_cov: Array | None = None
    regime_probs: Array | None = None
    aux_probs: Array | None = None
    log_regime_probs: Array | None = None
    path_mean: Array | None = None
    lag_cov: Array | None = None
    pair_probs: Array | None = None
    predicted_mean: Array | None = None
    predicted_cov: Array | None = None
    predicted_probs: Array | None = None
    observation_mean: Array | None = None
    observation_cov: Array | None = None
    observation_probs: Array | None = None
    signal_mean: Array | None = None
    signal_cov: Array | None = None
    innovation: Array | None = None
    innovation_cov: Array | None = None
    step_loglik: Array | None = None
    ess: Array | None = None
    dropped: Array | None = None
    delayed_mean: Array | None = None
    delayed_cov: Array | None = None
    transition_disturbance: Array | None = None
    transition_disturbance_cov: Array | None = None
    transition_residual: Array | None = None
    observation_disturbance: Array | None = None
    observation_disturbance_cov: Array | None = None
    observation_residual: Array | None = None
    imputed_mean: Array | None = None
    imputed_cov: Array | None = None
    components: Mapping[str, PyTree] | None = None
    extras: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    detail: Detail = None  # pyright: ignore[reportAssignmentType]

    @staticmethod
    def of(fields: Mapping[str, PyTree]) -> "Estimates":
        """The record of a dict, such as a user's method returns."""
        given = {name: x for name, x in fields.items() if x is not None}
        own = {_FIELDS[name]: given.pop(name) for name in _FIELDS.keys() & given}
        return Estimates(**own, extras=given)

    def named(self) -> dict[str, PyTree]:
        """The fields that are set, and the extras, as that dict."""
        own = {name: getattr(self, field) for name, field in _FIELDS.items()}
        return {name: x for name, x in own.items() if x is not None} | self.extras

    def with_detail(self, detail: Other) -> "Estimates[Other]":
        return cast(Estimates[Other], dataclasses.replace(self, detail=detail))

    def predictions(self) -> "Estimates[None]":
        """What rests on the earlier observations alone, and so is the same after smoothing."""
        kept = {name: x for name, x in self.named().items() if name in _PREDICTIONS}
        # A user's own predictions are known by their names.
        own = {name: x for name, x in self.extras.items() if name.startswith(_USERS_PREDICTIONS)}
        return Estimates(**kept, extras=own)

    def __or__(self, other: "Estimates") -> Self:
        return cast(Self, Estimates.of(self.named() | other.named()))


_FIELDS = {
    _DETAIL_KEY if field.name == "detail" else field.name: field.name
    for field in dataclasses.fields(Estimates)
    if field.name != "extras"
}
_PREDICTIONS = (
    *("predicted_mean", "predicted_cov", "predicted_probs"),
    *("observation_mean", "observation_cov", "observation_probs"),
    *("innovation", "innovation_cov", "step_loglik", "ess", "dropped"),
)
_USERS_PREDICTIONS = ("predicted_", "observation_", "loglik", "ok", "failed_step", *_PREDICTIONS)


class Outcome(NamedTuple):
    """Of a whole series: whether its numbers can be trusted, and its log-likelihood if there is one."""

    ok: Bool[Array, ""]
    loglik: Float[Array, ""] | None = None
    failed_step: Int[Array, ""] | None = None

    @staticmethod
    def of(loglik: Array, belief: PyTree) -> "Outcome":
        """A NaN in the last belief is a failure too. A belief may say which part of it counts."""
        if isinstance(belief, ChecksAccuracy) and (accurate := belief.is_accurate()) is not None:
            loglik = jnp.where(accurate, loglik, jnp.nan)
        ok = jnp.isfinite(loglik)
        for leaf in jax.tree.leaves(
            belief.essential() if isinstance(belief, HasEssentialPart) else belief
        ):
            if eqx.is_inexact_array(leaf):
                ok &= ~jnp.isnan(leaf).any()
        return Outcome(ok, loglik)


@runtime_checkable
class HasEssentialPart(Protocol):
    """A belief with parts in which a NaN is no failure."""

    def essential(self) -> PyTree: ...


@runtime_checkable
class ChecksAccuracy(Protocol):
    """A belief or a message that can tell when rounding has spoilt it; None if it has nothing to check."""

    def is_accurate(self) -> Array | None: ...


class Pass(NamedTuple, Generic[Detail]):
    """The result of filtering or smoothing one series."""

    steps: Estimates[Detail]
    outcome: Outcome


class Draw(NamedTuple):
    """One hidden path. `hidden` is the same path in the family's own terms, as EM takes it."""

    paths: Trajectories
    ok: Bool[Array, ""]
    hidden: Array | None = None


class Decoded(NamedTuple):
    regimes: Int[Array, " T"]
    ok: Bool[Array, ""]


def present(value: Value | None) -> Value:
    """An optional field that is known to be set here."""
    assert value is not None
    return value
