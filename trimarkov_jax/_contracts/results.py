"""What the verbs return. A field that does not apply, or that was not asked for, is None."""

import textwrap
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, Generic, Literal, Self, TypeVar

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from .._pytrees import checks
from .._pytrees.module import Module
from .._pytrees.parameters import Varying
from .._tables.frames import Frame
from .._tables.labels import IndexLabels, Labels
from .._tables.transforms import PLAIN, Transform
from .columns import Marginals, as_level, columns_by_step
from .predictive import Predictive

_ABSENT: Any = None
"""To a type checker a field is an array, since a program knows which ones it has asked for."""

L = TypeVar("L")
Of = Literal["observation", "signal", "state", "imputed"] | None


class Record(Module):
    """A module that prints the fields that it has: the values of a small array, or else its shape."""

    def __repr__(self) -> str:
        given = (
            (name, getattr(self, name)) for name in self.__dataclass_fields__ if name[0] != "_"
        )
        shown = [f"{name}={_brief(value)}" for name, value in given if value is not None]
        line = f"{type(self).__name__}({', '.join(shown)})"
        if len(line) <= 100 and "\n" not in line:
            return line
        return f"{type(self).__name__}(\n" + textwrap.indent(",\n".join(shown), "  ") + "\n)"


class Labelled(Module, Generic[L]):
    """A result that knows the ids and times of its data.

    They are no part of its pytree, where they would make `jit` compile again, but a copy keeps them.
    """

    __slots__ = ("_data_labels",)

    @property
    def _labels(self) -> L | None:
        return getattr(self, "_data_labels", None)

    def _labelled(self, labels: L | None) -> Self:
        object.__setattr__(self, "_data_labels", labels)
        return self

    def __getstate__(self) -> tuple[dict[str, object], L | None]:
        return vars(self), self._labels

    def __setstate__(self, state: tuple[dict[str, object], L | None]) -> None:
        vars(self).update(state[0])
        self._labelled(state[1])


class Estimate(Record, Labelled[Labels]):
    """The result of `filter`, `smooth`, `forecast` or `step`; the last has no time axis.

    Attributes:
        mean: the mean of the state x[t].
        cov: its covariance.
        aux_mean: the mean of a triplet model's auxiliary process.
        aux_cov: its covariance.
        lag_cov: Cov(x[t+1], x[t]) given the whole series, for T - 1 steps.
        regime_probs: the probability of each regime r[t].
        aux_probs: that of each auxiliary label of a discrete triplet chain.
        pair_probs: P(r[t] = i, r[t+1] = j) given the whole series, for T - 1 steps.
        log_regime_probs: the logarithm of a hidden chain's filtered `regime_probs`; it cannot underflow.
        path_mean: in a switching model, the mean of x[t] given the regimes estimated so far.
        predicted_probs: the probability of each regime given the observations before t.
        observation_probs: that of each symbol, for categorical observations.
        predicted_mean: the mean of x[t] given the observations before t.
        predicted_cov: its covariance.
        observation_mean: the mean of y[t] given the observations before t.
        observation_cov: its covariance.
        signal_mean: the mean of H x[t] + d + D u[t] in a `LinearGaussian`, under the law of `mean`.
        signal_cov: its covariance.
        imputed_mean: the mean of y[t] given the whole series, which is y[t] where that is observed.
        imputed_cov: its covariance.
        innovation: y[t] less `observation_mean`; NaN where y[t] is missing.
        innovation_cov: its covariance, the same as `observation_cov`.
        delayed_mean: with `FixedLag`, the mean of x[t - lag] given the observations up to t.
        delayed_cov: its covariance.
        transition_disturbance: in a `LinearGaussian`, the mean of w[t] given the whole series.
        transition_disturbance_cov: its covariance.
        transition_residual: that mean over its own standard deviation; large at a break.
        observation_disturbance: the mean of v[t] given the whole series.
        observation_disturbance_cov: its covariance.
        observation_residual: that mean over its own standard deviation; large at an outlier.
        ess: the effective sample size of a particle method.
        dropped: the probability that a tree method pruned at each step.
        step_loglik: the log-density of y[t] given the observations before t.
        loglik: the log-likelihood of each series.
        ok: False for a series that failed numerically or is impossible under the model.
        failed_step: for a particle filter, the first step at which every weight was zero, or -1.
        components: for a sum of `tm.components`, an `Estimate` with the `mean` and `cov` of each term.
        extras: any other field that the method gives, by name.
    """

    mean: Float[Array, "*batch T nx"] = _ABSENT
    cov: Float[Array, "*batch T nx nx"] = _ABSENT
    aux_mean: Float[Array, "*batch T nr"] = _ABSENT
    aux_cov: Float[Array, "*batch T nr nr"] = _ABSENT
    lag_cov: Float[Array, "*batch T-1 nx nx"] = _ABSENT
    regime_probs: Float[Array, "*batch T K"] = _ABSENT
    aux_probs: Float[Array, "*batch T L"] = _ABSENT
    pair_probs: Float[Array, "*batch T-1 K K"] = _ABSENT
    log_regime_probs: Float[Array, "*batch T K"] = _ABSENT
    path_mean: Float[Array, "*batch T nx"] = _ABSENT
    predicted_probs: Float[Array, "*batch T K"] = _ABSENT
    observation_probs: Float[Array, "*batch T M"] = _ABSENT
    predicted_mean: Float[Array, "*batch T nx"] = _ABSENT
    predicted_cov: Float[Array, "*batch T nx nx"] = _ABSENT
    observation_mean: Float[Array, "*batch T ny"] = _ABSENT
    observation_cov: Float[Array, "*batch T ny ny"] = _ABSENT
    signal_mean: Float[Array, "*batch T ny"] = _ABSENT
    signal_cov: Float[Array, "*batch T ny ny"] = _ABSENT
    imputed_mean: Float[Array, "*batch T ny"] = _ABSENT
    imputed_cov: Float[Array, "*batch T ny ny"] = _ABSENT
    innovation: Float[Array, "*batch T ny"] = _ABSENT
    innovation_cov: Float[Array, "*batch T ny ny"] = _ABSENT
    delayed_mean: Float[Array, "*batch T nx"] = _ABSENT
    delayed_cov: Float[Array, "*batch T nx nx"] = _ABSENT
    transition_disturbance: Float[Array, "*batch T nx"] = _ABSENT
    transition_disturbance_cov: Float[Array, "*batch T nx nx"] = _ABSENT
    transition_residual: Float[Array, "*batch T nx"] = _ABSENT
    observation_disturbance: Float[Array, "*batch T ny"] = _ABSENT
    observation_disturbance_cov: Float[Array, "*batch T ny ny"] = _ABSENT
    observation_residual: Float[Array, "*batch T ny"] = _ABSENT
    ess: Float[Array, "*batch T"] = _ABSENT
    dropped: Float[Array, "*batch T"] = _ABSENT
    step_loglik: Float[Array, "*batch T"] = _ABSENT
    loglik: Float[Array, "*batch"] = _ABSENT
    ok: Bool[Array, "*batch"] = _ABSENT
    failed_step: Int[Array, "*batch"] = _ABSENT
    components: Mapping[str, "Estimate"] = _ABSENT
    extras: dict[str, PyTree] = _ABSENT
    _laws: dict[str, Predictive] | None = None
    """By the prefix of their moments, those that are not Gaussian."""

    def interval(self, level: float = 0.95, of: Of = None) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of a central interval, as `quantile` gives them."""
        return self._marginals(of).interval(level)

    def quantile(self, p: float, of: Of = None) -> np.ndarray:
        """The value that each entry stays at or under with the probability `p`.

        By default it is `of` the observation if the result has that, as a forecast does, and else of
        the state. Counts, proportions and positive values have their own laws; any other is the Gaussian
        with the result's moments. What was read with a transform, such as `log=True`, is mapped back.
        """
        return self._marginals(of).quantile(as_level(p, "p"))

    def _marginals(self, of: Of) -> Marginals:
        kept = (x for x in ("observation", "imputed") if getattr(self, f"{x}_mean") is not None)
        kind = of or next(kept, "state")
        checks.as_choice("of", kind, "observation", "signal", "state", "imputed")
        prefix = "" if kind == "state" else f"{kind}_"
        mean, cov = getattr(self, f"{prefix}mean"), getattr(self, f"{prefix}cov")
        if mean is None or cov is None:
            raise ValueError(
                f"an interval needs {prefix}mean and {prefix}cov, which the result lacks; name them in `keep`"
            )
        transform = self._transform if prefix else PLAIN
        return Marginals.of(mean, cov, transform, (self._laws or {}).get(prefix))

    @property
    def _transform(self) -> Transform:
        return PLAIN if self._labels is None else self._labels.transform

    def _labelled(self, labels: Labels | None) -> Self:
        for part in (self.components or {}).values():
            part._labelled(labels)
        return super()._labelled(labels)

    def to_frame(
        self, library: str | None = None, *, level: float | Sequence[float] | None = None
    ) -> Frame:
        """A row for each series and step, with means, standard deviations and probabilities.

        The ids, the times and the `library`, "pandas", "polars" or "pyarrow", are by default those
        of the data. A `level`, or several, adds the ends of each `interval`. Components, if the result
        has them, stand in place of the state.
        """
        columns = self._columns(self._labels and self._labels.columns, level, self._transform)
        labels = self._labels or IndexLabels([next(iter(columns.values())).shape[-1]])
        return labels.frame(columns, library)

    @property
    def _batch_rank(self) -> int:
        return 0 if self.ok is None else self.ok.ndim

    def _columns(
        self,
        observed: list[str] | None,
        level: float | Sequence[float] | None,
        transform: Transform,
    ) -> dict[str, np.ndarray]:
        fields = {name: x for name, x in vars(self).items() if x is not None}
        fields["components"] = {
            name: (x.mean, x.cov) for name, x in (self.components or {}).items()
        }
        return columns_by_step(fields, self._batch_rank + 1, observed, level, transform)

    @staticmethod
    def _of(fields: dict[str, PyTree]) -> "Estimate":
        """Without the constructor, which takes longer than a step of a stream."""
        own = _NO_FIELDS | fields
        if len(own) > len(_NO_FIELDS):
            own["extras"] = {name: own.pop(name) for name in fields if name not in _NO_FIELDS}
        object.__setattr__(out := object.__new__(Estimate), "__dict__", own)
        return out


_NO_FIELDS = dict.fromkeys(Estimate.__dataclass_fields__)


class Trajectories(Record):
    """The result of `simulate` or `sample_posterior`.

    Attributes:
        states: x.
        observations: y; `simulate` only.
        aux: the auxiliary process of a triplet model.
        regimes: the discrete hidden process.
        ok: False where the posterior failed or is improper; `sample_posterior` only.
    """

    states: PyTree = _ABSENT
    observations: Float[Array, "*batch T ny"] = _ABSENT
    aux: Array = _ABSENT
    regimes: Int[Array, "*batch T"] = _ABSENT
    ok: Bool[Array, "*batch"] = _ABSENT


def _brief(value: object) -> str:
    if isinstance(value, Record):
        return repr(value)
    if isinstance(value, OrderedDict):
        return f"{{{', '.join(f'{name!r}: ...' for name in value)}}}"
    if isinstance(value, Varying):
        return f"{type(value).__name__}({eqx.tree_pformat(value.values)})"
    if isinstance(value, tuple) and any(isinstance(item, Record | tuple) for item in value):
        return "(\n" + textwrap.indent(",\n".join(map(_brief, value)), "  ") + "\n)"
    if isinstance(value, Array | np.ndarray) and value.size <= 9 and checks.is_concrete(value):
        style: Any = {"float_kind": "{:.6g}".format, "bool": str, "int_kind": str}
        return " ".join(np.array2string(np.asarray(value), separator=", ", formatter=style).split())
    return eqx.tree_pformat(value, width=10_000)
