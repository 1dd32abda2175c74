"""A filter that estimates its parameters as the data arrive. See Abbassi (2012), §2.6."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray, PyTree

from .._contracts.estimates import Estimates, present
from .._contracts.method import Method
from .._contracts.model import Extent
from .._contracts.series import Observation, Series
from .._contracts.statistics import statistics_of
from .._discrete.chain import MarkovChain
from .._discrete.forward_backward import Belief, ForwardBackward, Law, PairProbs
from .._discrete.hidden import HiddenMarkov
from .._discrete.long_memory import LongMemoryEmission
from .._numerics.algebra import safe_log
from .._numerics.control import choose
from .._numerics.regression import blended
from .._numerics.weights import normalise, one_hot, pick
from .._pytrees import checks
from .._pytrees.parameters import changed, leaves
from . import space
from .em import EM, ICE
from .fitter import Problem
from .floor import Floor, floor_of, floored, floored_name, has_floor
from .scales import Scales
from .space import Params


class Learning(NamedTuple):
    """The filter's belief, the current estimates, and what they are computed from."""

    law: Law
    memory: PyTree
    params: dict[str, Array]
    evidence: PyTree


class Adaptive(Method[HiddenMarkov, Learning]):
    """Filter a hidden chain while estimating it. `extras["params"]` holds each step's estimates.

    Args:
        estimator: `EM()` or `ICE()`, which then needs a key.
        free: the fields to estimate; the model's values are the start.
        recursive: if false, follow the thesis: after each observation, iterate on the whole past
            from the last estimate, for a cost that grows with time. If true, update running
            statistics from the filtered law of each pair of regimes, at a constant cost.
        iterations: iterations after each observation, if not recursive.
        warmup: the number of observations before the first update.
        forgetting: the running statistics give step t the weight `t ** -forgetting`. With 1 they are
            plain averages; less forgets the poor early estimates faster, and leaves more noise.
    """

    models: ClassVar[tuple[type, ...]] = (HiddenMarkov,)
    estimator: EM | ICE = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)
    recursive: bool = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    forgetting: float = eqx.field(static=True)
    _steps: int = eqx.field(static=True, default=0, repr=False)

    def __init__(
        self,
        estimator: EM | ICE | None = None,
        free: Sequence[str] = ("chain.transition",),
        *,
        recursive: bool = True,
        iterations: int = 5,
        warmup: int = 20,
        forgetting: float = 0.7,
    ) -> None:
        if not isinstance(estimator, EM | ICE | None):
            raise TypeError(f"estimator must be tm.EM() or tm.ICE(), not {estimator!r}")
        if isinstance(estimator, EM) and estimator.prior is not None:
            raise ValueError(
                "estimator: Adaptive takes no prior; it starts from the model's values"
            )
        self.estimator, self.recursive = estimator or EM(), checks.as_flag("recursive", recursive)
        self.free = (free,) if isinstance(free, str) else tuple(free)
        self.iterations = checks.as_count("iterations", iterations)
        self.warmup = checks.as_count("warmup", warmup, 0)
        self.forgetting = checks.as_fraction("forgetting", forgetting)

    @property
    def random(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return isinstance(self.estimator, ICE)

    def _prepare(self, model: HiddenMarkov, extent: Extent) -> tuple[Self, HiddenMarkov]:
        if extent.steps is None and not self.recursive:
            raise ValueError("a stream needs recursive=True: the other form keeps the whole past")
        if type(model.chain) is not MarkovChain or model._has_kernel or model._input_dim:
            raise ValueError(
                "Adaptive needs a plain MarkovChain, and an emission with no inputs or earlier regimes"
            )
        if any(leaf.varying for leaf in leaves(model)):
            raise ValueError("Adaptive needs a model with constant parameters")
        names = [choice.name for choice in space.Fields.of(model, self.free).choices]
        if (
            self.recursive
            and isinstance(model.emission, LongMemoryEmission)
            and any("emission" in n for n in names)
        ):
            raise ValueError("the parameters of long memory need recursive=False")
        return changed(self, _steps=extent.steps or 0), model

    def init(self, model: HiddenMarkov, key: PRNGKeyArray | None) -> Learning:
        fields = space.Fields.of(model, self.free)
        statistics = statistics_of(model, fields.masks())
        law, memory = ForwardBackward().init(model, key)
        assert isinstance(law, Law)
        statistics.check(model, 0)
        if not self.recursive:
            past = jnp.full((self._steps, model.observation_dim or 1), jnp.nan, law.scaled.dtype)
            return Learning(law, memory, fields.start(), past)
        size, own = model.observation_dim or 1, statistics.first_memory(model)
        blank = Observation(
            jnp.zeros(size, law.scaled.dtype), jnp.zeros(size, bool), None, jnp.int32(1)
        )
        # The chain's own law stands in for the first few pairs, so that no transition is ruled out.
        pairs = model.chain._move(None) / len(law.scaled)
        sums = statistics.of_step(model, own, blank, PairProbs(0 * law.scaled, pairs), 3)[1]
        return Learning(law, memory, fields.start(), (own, sums, law.scaled))

    def step(
        self, model: HiddenMarkov, belief: Learning, y: Observation
    ) -> tuple[Learning, Estimates]:
        fields = space.Fields.of(model, self.free)
        current = cast(HiddenMarkov, fields.model(belief.params))
        (law, memory), estimates = ForwardBackward().step(current, Belief(*belief[:2]), y)
        if self.recursive:
            params, evidence = self._recursively(fields, belief, present(estimates.regime_probs), y)
        else:
            params, evidence, probs = self._from_the_past(fields, belief, y)
            estimates.regime_probs = probs
            law = Law(probs @ cast(HiddenMarkov, fields.model(params)).chain._move(None), 0 * probs)
        estimates.extras["params"] = params
        return Learning(cast(Law, law), memory, params, evidence), estimates

    def _recursively(
        self, fields: space.Fields, belief: Learning, probs: Array, y: Observation
    ) -> tuple[Params, PyTree]:
        own, sums, before = belief.evidence
        model = cast(HiddenMarkov, fields.model(belief.params))
        statistics = statistics_of(model, fields.masks())
        pairs = normalise(safe_log(before[:, None] * model.chain._move(None)), axis=0)[0] * probs
        labels = probs
        if y.key is not None and self.random:
            labels = one_hot(
                pick(probs, jax.random.uniform(y.key, (), probs.dtype)), len(probs), probs.dtype
            )
        own, term = statistics.of_step(
            model, own, changed(y, index=y.index + 1), PairProbs(labels, pairs), y.index + 3
        )
        weight = jnp.maximum(
            1 / (y.index + 2), (y.index + 2.0) ** -self.forgetting * (y.index >= self.warmup)
        )
        weight = weight * y.observed.any() * (y.index > 0)
        sums = blended(sums, term, weight)
        better, shifted = statistics.maximise(model, sums, {})
        better = floored(better, _floor(fields, y), fields.masks())
        params, sums = choose(
            y.index >= self.warmup, (fields.params(better), shifted), (belief.params, sums)
        )
        return params, (own, sums, probs)

    def _from_the_past(
        self, fields: space.Fields, belief: Learning, y: Observation
    ) -> tuple[Params, Array, Array]:
        past = belief.evidence.at[y.index].set(jnp.where(y.observed, y.value, jnp.nan))
        series = Series(past, length=y.index + 1)
        problem = Problem(
            fields, series, ForwardBackward(), None, False, 0, floor=_floor(fields, y)
        )

        def once(i: Array, params: Params) -> Params:
            key = jax.random.fold_in(jax.random.key(0) if y.key is None else y.key, i)
            return self.estimator._improve(problem, params, key)[0]

        params = lax.fori_loop(0, self.iterations, once, belief.params)
        usable = jnp.stack([jnp.isfinite(x).all() for x in params.values()]).all()
        params = choose(usable & (y.index >= self.warmup), params, belief.params)
        filtered = ForwardBackward()._filter(
            cast(HiddenMarkov, fields.model(params)), problem.series
        )
        return params, past, present(filtered.steps.regime_probs)[y.index]


def _floor(fields: space.Fields, y: Observation) -> Floor | None:
    """A filter has not seen its data yet, so the model that it starts from gives their spread."""
    if not has_floor(fields.template, fields.masks()):
        return None
    covs = fields.start()[floored_name(fields.masks())]
    variances = covs if covs.ndim == 2 else jnp.diagonal(covs, axis1=-2, axis2=-1)
    return floor_of(Scales(y.value, jnp.sqrt(variances.max(axis=0)), abs(y.value)), y.value.dtype)
