"""The argument `keep`: which of a method's estimates become a result."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence

from jax import Array
from jaxtyping import PyTree

from .._contracts.estimates import Estimates, Outcome, Pass, present
from .._contracts.model import Model
from .._contracts.results import Estimate
from .._contracts.series import Series, each_step
from .._numerics.gaussian import Gaussian

Keep = tuple[str, ...] | None

HIDDEN_LAW = (
    *("mean", "cov", "aux_mean", "aux_cov", "regime_probs", "aux_probs"),
    *("ess", "dropped", "failed_step", "statistic", "variance", "components"),
    *("rejected", "association", "weight"),
)
"""What every verb gives by default, where the method has it."""

FILTERED = (*HIDDEN_LAW, "delayed_mean", "delayed_cov", "loglik")
PREDICTED = ("observation_mean", "observation_cov", "loglik")
"""What a filter gives by default, for a model that shows no hidden state."""


def as_names(keep: object) -> Keep:
    if keep is None:
        return None
    names = (
        (keep,) if isinstance(keep, str) else tuple(keep) if isinstance(keep, Iterable) else None
    )
    if names is None or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"keep must be names of result fields, such as ('mean', 'loglik'), not {keep!r}"
        )
    return names


def select(result: Pass, y: Array, keep: Keep, usual: Sequence[str]) -> Pass[None]:
    """Only what `keep` names, or else what is usual, and `ok`."""
    steps, outcome = result
    if steps.observation_mean is not None:
        is_one_return = y.shape[-1:] == steps.observation_mean.shape[-1:]
        innovation = y - steps.observation_mean if is_one_return else None
        steps = Estimates(innovation=innovation, innovation_cov=steps.observation_cov) | steps
    if steps.components is not None:
        steps = steps | Estimates(components=_given_y(steps, y))
    offered = sorted(name for name in _by_name(steps, outcome) if not name.startswith("_"))
    if unknown := [name for name in keep or () if name not in offered]:
        raise ValueError(f"keep names {unknown[0]!r}, but the fields here are {', '.join(offered)}")
    names = usual if keep is None else keep
    dropped = {name: None for name in ("loglik", "failed_step") if name not in names}
    kept = Estimates.of({name: x for name, x in steps.named().items() if name in names})
    return Pass(kept, outcome._replace(**dropped))


def with_laws(kept: Pass[None], steps: Estimates, model: Model, series: Series) -> Pass[None]:
    """Where the moments of y are kept, its law goes with them, if it is not Gaussian."""
    sources = {
        "observation_": (steps.extras.get("_law"), steps.predicted_probs),
        "imputed_": (steps.extras.get("_imputed_law"), steps.regime_probs),
    }
    laws = {
        prefix: own or each_step(lambda m, y, x: m._predictive(y.input, x), model, series, probs)
        for prefix, (own, probs) in sources.items()
        if {f"{prefix}mean", f"{prefix}cov"} <= kept.steps.named().keys()
        and type(model)._predictive is not Model._predictive
    }
    laws = {prefix: law for prefix, law in laws.items() if law is not None}
    return kept._replace(steps=kept.steps | Estimates(extras={"_laws": laws})) if laws else kept


def as_estimate(steps: Estimates, outcome: Outcome) -> Estimate:
    return Estimate._of(fields_of(steps, outcome))


def fields_of(steps: Estimates, outcome: Outcome) -> dict[str, PyTree]:
    fields = _by_name(steps, outcome)
    if steps.components is not None:
        fields["components"] = OrderedDict(
            (name, Estimate(*law, ok=outcome.ok)) for name, law in steps.components.items()
        )
    return fields


def _given_y(steps: Estimates, y: Array) -> OrderedDict[str, PyTree]:
    """The noise is what the signal leaves of y."""
    signal = Gaussian(present(steps.signal_mean), present(steps.signal_cov))
    return OrderedDict((name, x.given(y, signal)) for name, x in present(steps.components).items())


def _by_name(steps: Estimates, outcome: Outcome) -> dict[str, PyTree]:
    return steps.named() | {name: x for name, x in outcome._asdict().items() if x is not None}
