"""One step of a stream, as it is traced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PRNGKeyArray, PyTree

from .._contracts.estimates import Outcome, Pass, present
from .._contracts.method import Method, take_step
from .._contracts.model import Model
from .._contracts.series import Series
from .._numerics.summation import Total
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import at_time, changed, leaves
from .._runtime.batching import Batched, batch_shape, map_batch
from .described import at_one_step
from .job import in_one_type
from .keep import FILTERED, Keep, fields_of, select

Carry = tuple[PyTree, Int[Array, ""], Total]
"""The belief, the number of observations so far, and their log-likelihood."""


class Given(NamedTuple):
    """What a step leaves as it is. `valid` says for each series whether its parameters are a model."""

    model: Model
    method: Method
    key: PRNGKeyArray | None
    valid: AnyArray


def one_step(
    given: Given, before: Carry, series: Series, keep: Keep
) -> tuple[Carry, dict[str, PyTree]]:
    (model, method, key, valid), (belief, index, total) = given, before
    series = changed(series, y=series.y.astype(type_of_step(total, series.y)))
    (method, *carry), model, series = in_one_type((method, belief, total), model, series)
    carry = Batched(carry, total.value.ndim)
    batch = batch_shape(model=model, state=carry, y=series)
    keys = None if key is None else jnp.broadcast_to(key, batch)
    limit = min((leaf.steps for leaf in leaves((method, model)) if leaf.varying), default=None)

    def one(
        method: Method,
        model: Model,
        carry: tuple[PyTree, Total],
        series: Series,
        index: Array,
        valid: Array,
    ) -> tuple[PyTree, Total, Pass[None]]:
        (belief, total), (method, model) = carry, at_time((method, model), index)
        u = None if series.inputs is None else series.inputs[0]
        model = at_one_step(method, model, u)
        belief = method._start(model, series) if belief is None else belief
        following, estimates = take_step(
            method, model, belief, series.observation(index, series.y[0], u)
        )
        if jax.tree.map(jnp.shape, following) != jax.tree.map(jnp.shape, belief):
            raise ValueError("model does not have the sizes of the one that started this stream")
        term = present(estimates.step_loglik)
        total = total.add(
            jnp.where(valid if limit is None else valid & (index < limit), term, jnp.nan)
        )
        result = Pass(estimates, Outcome.of(total.value, following))
        kept = select(result, series.y[0], keep, FILTERED)
        if kept.steps.observation_mean is not None and kept.steps.observation_cov is not None:
            law = model._predictive(u, estimates.predicted_probs)
            kept.steps.extras |= {} if law is None else {"_laws": {"observation_": law}}
        return following, total, kept

    series = Series(series.y, series.inputs, key=keys)
    belief, total, result = map_batch(
        one,
        method,
        model,
        carry,
        series,
        index,
        Batched(valid, valid.ndim),
        ok=lambda out: out[2].outcome.ok,
    )
    return (belief, index + 1, total), fields_of(*result)


def type_of_step(total: Total, y: AnyArray) -> np.dtype:
    """The state keeps its digits, and inside `scan` its type."""
    return checks.float_type(total.value.dtype, y.dtype)
