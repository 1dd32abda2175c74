"""The M-step of each kind of chain."""

import operator
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from .._contracts.statistics import Masks, Priors, within
from .._numerics.ascent import ascend
from .._numerics.regression import Pseudo, from_counts, with_prior, with_stationary_start
from .._pytrees.parameters import map_leaves
from .kernels import Countdown, Kernel, Modulated, Shift
from .semi_markov import SemiMarkovChain, Stays
from .states import Chain
from .triplet_chains import LogisticChain

C = TypeVar("C", bound=Chain)
S = TypeVar("S", bound=SemiMarkovChain)


class Counts(NamedTuple):
    """The expected first state of a chain, and the expected use of each transition or entry of a kernel."""

    first: Float[Array, " S"]
    pairs: Float[Array, "K K"] | Kernel


def check_closed_form(chain: Chain, masks: Masks) -> None:
    if isinstance(chain, LogisticChain) and set(within(masks, "chain.")) - {"initial"}:
        raise ValueError("the transition of a LogisticChain has no closed-form estimate; use LBFGS")


def fit_chain(chain: C, counts: Counts, masks: Masks, priors: Priors) -> C:
    """`masks` and `priors` are those of the model that holds the chain."""
    masks, priors = within(masks, "chain."), within(priors, "chain.")
    first, pairs = counts
    tables: dict[str, Array] = {"initial": first}
    if isinstance(pairs, Countdown):
        begun = first.reshape(pairs.durations.shape)
        stays = pairs.durations + (getattr(chain, "initial", None) is not None) * begun
        tables = {"initial": begun.sum(axis=1), "transition": pairs.transition, "durations": stays}
    elif isinstance(pairs, Modulated):
        begun = first.reshape(-1, len(pairs.modulator))
        tables = {"initial": begun.sum(axis=1), "transitions": pairs.transitions}
        tables |= {"modulator.initial": begun.sum(axis=0), "modulator.transition": pairs.modulator}
    else:
        tables["transition"] = pairs.table if isinstance(pairs, Shift) else cast(Array, pairs)
    for name, table in tables.items():
        if name in masks:
            chain = _fit_table(chain, name, table, first, masks[name], priors.get(name))
    if isinstance(chain, SemiMarkovChain) and (own := within(masks, "durations.")):
        return _fit_stays(chain, tables["durations"], first, own)
    return chain


def _with(chain: C, values: dict[str, Array]) -> C:
    return map_leaves(lambda leaf: values.get(leaf.name, leaf.value), chain)


def _fit_table(
    chain: C, name: str, counts: Array, first: Array, free: np.ndarray, prior: Pseudo | None
) -> C:
    old = operator.attrgetter(name)(chain)
    counts = with_prior(
        counts if counts.shape == old.shape else counts.sum(axis=0, keepdims=True), prior
    )
    owner = operator.attrgetter("modulator")(chain) if "." in name else chain
    if name.endswith("initial") or operator.attrgetter("initial")(owner) is not None:
        return _with(chain, {name: from_counts(old, counts, free)})
    # The start is stationary, so it depends on this table too.
    rows = (-1, old.shape[-1])
    old_rows, counts, free = old.reshape(rows), counts.reshape(rows), free.reshape(rows)
    better = with_stationary_start(
        old_rows, counts, first, free, lambda m: _with(chain, {name: m.reshape(old.shape)})._first()
    )
    return _with(chain, {name: better.reshape(old.shape)})


def _fit_stays(chain: S, counts: Array, first: Array, masks: Masks) -> S:
    """By Newton's method, in the logarithms of the free entries."""
    old = {name: getattr(chain.durations, name) for name in masks}
    start, shaped = ravel_pytree(jax.tree.map(jnp.zeros_like, old))

    def moved(logs: Array) -> S:
        return _with(
            chain,
            {f"durations.{n}": old[n] * jnp.exp(masks[n] * x) for n, x in shaped(logs).items()},
        )

    def objective(logs: Array) -> Array:
        own = moved(logs)
        total = (counts * cast(Stays, own.durations).logs()).sum()
        if chain.initial is not None:
            return total
        return total + (first * jnp.log(jnp.where(first > 0, own._first(), 1))).sum()

    return moved(ascend(objective, start))
