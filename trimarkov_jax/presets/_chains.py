"""Presets with regimes."""

import warnings
from typing import Any, cast

import numpy as np
from jax import Array

from .._contracts.estimates import present
from .._discrete.autoregressive import HamiltonEmission
from .._discrete.chain import MarkovChain
from .._discrete.hidden import HiddenMarkov
from .._discrete.triplet_chains import LogisticChain
from .._estimation.em import EM
from .._estimation.result import Fit
from .._estimation.scales import Scales
from .._estimation.starts.chains import starting_chain
from .._linear.sample import Sample
from .._pytrees import checks
from .._pytrees.parameters import changed, leaves, map_leaves
from .._pytrees.transfer import on_device
from .._tables.arrays import Observations, inputs_of, read_observations
from .._verbs.entry import preset
from ._fitting import fitted, inputs_as_array


@preset(None)
def hidden_markov(y: Observations, regimes: int = 2, **options: Any) -> Fit:
    """A hidden chain whose regimes each have a mean and a covariance.

    EM fits it, from the best of a search among several starts. The regimes come in order of the mean
    of the first entry, or of its variance if those means are within a quarter of a standard deviation.
    """
    return _fit_chain(y, checks.as_count("regimes", regimes), 0, options)


@preset(None)
def switching_autoregression(
    y: Observations, regimes: int = 2, order: int = 1, **options: Any
) -> Fit:
    """A hidden chain whose regimes each have an autoregression, fitted as `hidden_markov` is."""
    return _fit_chain(
        y, checks.as_count("regimes", regimes), checks.as_count("order", order), options
    )


@preset(1)
def hamilton(
    y: Observations,
    regimes: int = 2,
    order: int = 4,
    *,
    switching_variance: bool = False,
    switching_coefficients: bool = False,
    **options: Any,
) -> Fit:
    """Hamilton's (1989) autoregression about a mean that switches, fitted by gradient.

    Any `inputs` drive the transition, as in Filardo's (1994) model. The regimes come in order of their
    means. The likelihood has local maxima, which `starts=` searches among.
    """
    count, order = checks.as_count("regimes", regimes), checks.as_count("order", order)
    checks.as_flag("switching_variance", switching_variance)
    checks.as_flag("switching_coefficients", switching_coefficients)
    values = np.asarray(read_observations(y, 1).values, float)
    if values.shape[-2] <= 2 * order + count:
        raise ValueError(
            f"y has {values.shape[-2]} steps, too few for {count} regimes of order {order}"
        )
    own = values if options.get("per_series") else values.reshape(-1, 1)
    variance = Sample(own).variance[..., None, :]
    shares = (np.arange(count) + 0.5) / count
    with warnings.catch_warnings(action="ignore"):  # of a series with no value
        mean = np.nan_to_num(np.moveaxis(np.nanquantile(own, shares, axis=-2), 0, -2))
    emission = HamiltonEmission(
        mean + 1e-3 * variance**0.5 * shares[:, None],
        np.zeros((count if switching_coefficients else 1, order, 1, 1)),
        0.6 * variance[..., None] * np.ones((count if switching_variance else 1, 1, 1)),
    )
    transition = 0.7 * np.eye(count) + 0.3 / count
    inputs = inputs_as_array(y, 1, options, values.shape[-2])
    if inputs is None:
        return _in_order(
            fitted(HiddenMarkov(MarkovChain(transition), emission), y, options), options
        )
    chain = LogisticChain(transition, np.zeros((count, count - 1, inputs.shape[-1])))
    return _in_order(fitted(HiddenMarkov(chain, emission), y, options), options)


def _fit_chain(y: Observations, count: int, order: int, options: dict[str, Any]) -> Fit:
    if inputs_of(y, options.get("inputs"), None) is not None:
        raise ValueError("inputs: a hidden chain takes no regressors; the linear presets do")
    values = np.asarray(read_observations(y, None).values, float)
    # A field that is not free keeps its start, which must then not come from a fit.
    searches = options.get("free") is None
    start = starting_chain(values, count, order, bool(options.get("per_series")), searches)
    return _in_order(fitted(start, y, options, method=EM(tolerance=1e-6)), options)


def _in_order(fit: Fit, options: dict[str, Any]) -> Fit:
    """By the mean of the first entry of y; or by its variance, where the means are alike.

    Regimes that the options may tell apart keep their places.
    """
    model = cast(HiddenMarkov, fit.model)
    told_apart = (
        options.get("free") is not None
        or options.get("log_prior")
        or getattr(options.get("method"), "prior", None)
    )
    if told_apart or model.chain.regime_count == 1 or not checks.is_concrete(fit.params):
        return fit
    own = {leaf.name: np.asarray(leaf.value) for leaf in leaves(model.emission)}
    means = own.get("mean")
    if means is None:  # what each regime predicts from the mean of the data
        level = np.asarray(Scales.of(present(fit._problem).series.y, fit._per_series).level)
        weights = own["coefficients"].sum(axis=-3)
        means = own["offset"] + (weights * level[..., None, None, :]).sum(axis=-1)
    means, variances = np.broadcast_arrays(means[..., 0], own["cov"][..., 0, 0])
    differ = np.ptp(variances, axis=-1) > 0
    alike = (np.ptp(means, axis=-1) ** 2 < variances.max(axis=-1) / 16) & differ
    order = np.argsort(np.where(alike[..., None], variances, means), axis=-1, kind="stable")
    axes = {leaf.name: leaf.axes or () for leaf in leaves(model)}

    def sorted_values(name: str, values: Array) -> Array:
        found, rank = np.asarray(values), len(axes[name])
        for i, axis in enumerate(axes[name]):
            if axis == "K" and found.shape[i - rank] > 1 and found.ndim - rank == order.ndim - 1:
                index = order.reshape(
                    order.shape[:-1] + tuple(-1 if j == i else 1 for j in range(rank))
                )
                found = np.take_along_axis(found, index, i - rank)
        return on_device(found)

    params, edges = (
        {name: sorted_values(name, x) for name, x in tree.items()}
        for tree in (fit.params, fit._edges)
    )
    if isinstance(model.chain, LogisticChain):  # the last regime is the reference of the odds
        table = np.pad(
            np.asarray(fit.params["chain.coefficients"]), [(0, 0)] * order.ndim + [(0, 1), (0, 0)]
        )
        table = np.take_along_axis(table, order[..., :, None, None], -3)
        table = np.take_along_axis(table, order[..., None, :, None], -2)
        params["chain.coefficients"] = on_device(table[..., :-1, :] - table[..., -1:, :])
    ordered = map_leaves(lambda leaf: params.get(leaf.name, leaf.value), model)
    return changed(fit, model=ordered, params=params, _edges=edges)._labelled(fit._labels)
