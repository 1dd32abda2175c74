"""A fit as text that fits a screen."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from .._discrete.chain import MarkovChain
from .._discrete.copula import CopulaEmission
from .._discrete.semi_markov import SemiMarkovChain
from .._pytrees.parameters import leaves, varying_values
from .._tables.names import listed
from .._tables.stack import labels_of_ids
from .entry_names import entry_name, label_of

if TYPE_CHECKING:
    from .result import Fit

MAX_PARAMETERS = 200
"""With more, a summary leaves out the estimates, whose standard errors would take long."""

_MAX_ROWS, _MAX_SERIES, _MAX_REGIMES, _WIDTH = 40, 10, 8, 100

Entry = tuple[str, np.ndarray, np.ndarray]
"""A name, with the estimate and the standard error in each series."""


def entries(fit: "Fit", in_words: bool = False) -> Iterator[Entry]:
    """Those that are free. They are named by their indices, unless `in_words`."""
    rank, params = fit.loglik.ndim, eqx.filter(fit.params, eqx.is_inexact_array)
    for leaf, errors in zip(leaves(params), jax.tree.leaves(fit.stderr), strict=True):
        values, errors = np.asarray(leaf.value), np.asarray(errors)
        shape = values.shape[rank:]
        model = fit.model if in_words and _is_field(fit, leaf.name) else None
        for index in (i for i in np.ndindex(shape) if errors[..., *i].any()):
            name = entry_name(model, fit._labels, leaf.name, index, shape)
            yield name, values[..., *index], errors[..., *index]


def _is_field(fit: "Fit", name: str) -> bool:
    """A builder's parameter may only share the name of one."""
    own = next((x for x in leaves(fit.model) if x.name == label_of(name)), None)
    value = next(x.value for x in leaves(fit.params) if x.name == name)
    return own is not None and np.shape(own.value) == np.shape(value)


def share_of(flags: np.ndarray | np.bool_, ids: Sequence[str] | None) -> str:
    """For a note: how many series of a batch it is about."""
    example = f", such as {ids[int(flags.argmax())]!r}" if ids else ""
    return f" in {flags.sum()} of {flags.size} series{example}" if flags.ndim else ""


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column goes to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def summary_of(fit: "Fit", causes: Sequence[str]) -> str:
    """`causes` has a word or two on how each fit ended."""
    count, is_batch = f"{fit.parameter_count} parameters", bool(fit.loglik.ndim)
    if is_batch:
        done = np.asarray(fit.converged).sum()
        head = f"{fit.loglik.size} fits of {count}, {done} converged; medians:"
    else:
        state = "converged" if fit.converged else "not converged"
        head = (
            f"{count}, {fit.observation_count} steps observed; {state} after {fit.steps} iterations"
        )
    scores = (float(np.median(np.asarray(x))) for x in (fit.loglik, fit.aic, fit.bic))
    own = list(entries(fit, True)) if fit.parameter_count <= MAX_PARAMETERS else []
    lines = [
        f"{type(fit.model).__name__}: {head}",
        *lines_of_data(fit),
        "log-likelihood {:.4f}   AIC {:.2f}   BIC {:.2f}".format(*scores),
        *_of_noise(fit),
        *_of_classical(fit),
        *_of_copula(fit),
        *_of_estimates(own),
        *_of_regimes(fit),
        *(_of_series(fit, own, causes) if is_batch else ()),
    ]
    return "\n".join(lines + fit.notes)


def lines_of_data(fit: "Fit") -> list[str]:
    """What a panel says of the series that were fitted."""
    if (names := fit._labels) is None:
        return []
    ids = names.series or labels_of_ids(names.id_columns)
    columns = None if names.columns == ["value"] else names.columns
    lines = [f"series: {listed(ids)}"] if ids else []
    shown = {"observed": columns, "inputs": names.inputs}
    return lines + [f"{kind}: {listed(x)}" for kind, x in shown.items() if x]


def _of_noise(fit: "Fit") -> list[str]:
    if fit.loglik_stderr is None:
        return []
    return [f"Monte Carlo error of the log-likelihood {np.median(fit.loglik_stderr):.2g}"]


def _of_classical(fit: "Fit") -> list[str]:
    if fit.classical is None:
        return []
    loglik, statistic, dof, p_value = (np.median(np.asarray(x)) for x in fit.classical)
    rejected = np.asarray(fit.classical.p_value) < 0.05
    verdict = f"rejected at 5% in {rejected.sum()} of {rejected.size} series"
    return [
        f"classical model: log-likelihood {loglik:.4f}   likelihood ratio {statistic:.2f} on "
        f"{dof:.0f} dof, " + (verdict if rejected.ndim else f"p = {p_value:.2g}")
    ]


def _of_copula(fit: "Fit") -> list[str]:
    if not isinstance(emission := getattr(fit.model, "emission", None), CopulaEmission):
        return []
    return [f"margins: {type(emission.margins).__name__}   copula: {emission.copula}"]


def _of_estimates(own: list[Entry]) -> list[str]:
    rows = [(name, f"{np.median(x):.6g}", f"{np.median(error):.3g}") for name, x, error in own]
    more = [f"and {len(rows) - _MAX_ROWS} more entries"] * (len(rows) > _MAX_ROWS)
    return aligned([("", "estimate", "stderr"), *rows[:_MAX_ROWS]]) + more if rows else []


def _of_regimes(fit: "Fit") -> list[str]:
    chain = getattr(fit.model, "chain", None)
    if not isinstance(chain, MarkovChain | SemiMarkovChain) or varying_values(chain):
        return []
    if any(getattr(fit.model, x, None) is not None for x in ("switch", "recurrence", "shape")):
        return []  # the chain is not that of the regimes
    count = chain.regime_count
    stays = np.median(np.asarray(chain.mean_stays()).reshape(-1, count), axis=0)
    lines = [f"mean stays, in steps: {', '.join(f'{x:.3g}' for x in stays[:_MAX_ROWS])}"]
    if count > _MAX_REGIMES:
        return lines
    matrix = np.median(np.asarray(chain.transition).reshape(-1, count, count), axis=0)
    rows = [(f"from regime {i}", *(f"{x:.3f}" for x in row)) for i, row in enumerate(matrix)]
    return aligned([("transition", *(f"to {i}" for i in range(count))), *rows]) + lines


def _of_series(fit: "Fit", own: list[Entry], causes: Sequence[str]) -> list[str]:
    """The fits that failed come first. The table has as many estimates as its width allows."""
    shown = np.argsort(np.asarray(fit.converged).ravel(), kind="stable")[:_MAX_SERIES]
    places = (", ".join(map(str, np.unravel_index(i, fit.loglik.shape))) for i in shown)
    ids = [_cut(fit._ids[i]) for i in shown] if fit._ids else list(places)
    columns = [
        ["series", *ids],
        ["fit", *(causes[i] for i in shown)],
        ["log-likelihood", *(f"{x:.2f}" for x in np.ravel(fit.loglik)[shown])],
    ]
    for name, values, _ in own:
        column = [name, *(f"{x:.4g}" for x in values.ravel()[shown])]
        if sum(2 + max(map(len, x)) for x in (*columns, column)) > _WIDTH + 2:
            break
        columns.append(column)
    hidden = len(own) + 3 - len(columns)
    left = {
        "series": math.prod(fit.loglik.shape) - len(shown),
        "estimate" + "s" * (hidden > 1): hidden,
    }
    more = " and ".join(f"{count:,} more {kind}" for kind, count in left.items() if count)
    table = aligned(list(zip(*columns, strict=True)))
    return ["", *table, *[f"to_frame() has {more}."] * bool(more)]


def _cut(text: str) -> str:
    return text if len(text) <= 24 else text[:21] + "..."
