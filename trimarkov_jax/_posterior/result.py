"""The result of `sample_parameters`."""

import functools
import inspect
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._contracts.columns import as_level
from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.results import Estimate
from .._estimation import constraints as c
from .._estimation.entry_names import entry_name, label_of
from .._estimation.fitter import Problem, each_fit
from .._estimation.space import Fields, Params
from .._estimation.summary import share_of
from .._io.extras import require
from .._pytrees import checks
from .._pytrees.parameters import changed, leaves, map_leaves
from .._pytrees.precision import float64_if, in_float64
from .._pytrees.transfer import on_device
from .._runtime.compiled import Compiled
from .._tables.arrays import Observations
from .._tables.frames import Frame
from .._tables.labels import frame_by_series
from .._tables.names import TableNames
from .._verbs import inference
from .._verbs.described import with_steps
from .convergence import diagnosed, label_swaps
from .mixture import mixture
from .run import Run, Trace

_MAX_RHAT, _MIN_ESS_A_CHAIN, _MAX_SWAPS, _MAX_ROWS = 1.01, 25, 0.02, 40


class Fault(NamedTuple):
    """A reason not to rely on the draws, and the series that it holds for."""

    series: np.ndarray | np.bool_
    text: str


class Source(NamedTuple):
    """The data as the user gave them, and what is known before any draw."""

    y: Observations
    inputs: Observations | None
    inference: Method
    labels: TableNames | None
    key: PRNGKeyArray
    names: list[str]
    """Of the constraints, in their order."""
    faults: list[Fault]


class Posterior:
    """Draws of the parameters. With `per_series`, the series' batch axes follow those of the draws.

    Attributes:
        divergences: the number of each chain's moves that diverged, of shape (chains, *batch).
        acceptance: the mean acceptance rate of each chain.
    """

    def __init__(self, run: Run, trace: Trace, source: Source) -> None:
        self._run, self._source, self._rank = run, source, trace.log_density.ndim - 2
        self._trace: Trace = jax.tree.map(
            lambda x: np.moveaxis(x, (self._rank, self._rank + 1), (0, 1)), trace
        )
        self.divergences: np.ndarray = np.asarray(self._trace.moves.diverged).sum(axis=1)
        self.acceptance: np.ndarray = np.asarray(self._trace.moves.acceptance).mean(axis=1)

    @functools.cached_property
    def model(self) -> Model:
        """The model, with (chains, draws) as its first batch axes."""
        return in_float64(lambda: self._model_of(self._trace.params, 2))

    @functools.cached_property
    def params(self) -> Params:
        """As `Fit.params`, with the axes (chains, draws) first."""
        draws = in_float64(lambda: jax.tree.map(on_device, self._trace.params))
        return eqx.combine(draws, self._run.problem.space.start())

    @property
    def rhat(self) -> Params:
        """Rank-normalised split R-hat, shaped like one draw; NaN for a fixed entry."""
        return self._diagnostics[0]

    @property
    def ess(self) -> Params:
        """The effective sample size of the bulk, shaped like one draw."""
        return self._diagnostics[1]

    @functools.cached_property
    def _diagnostics(self) -> tuple[Params, Params]:
        def of(draws: np.ndarray) -> np.ndarray:
            own = np.moveaxis(draws, (0, 1), (-2, -1))
            moves, found = np.ptp(own, axis=(-2, -1)) > 0, np.full((2, *own.shape[:-2]), np.nan)
            if moves.any():
                found[:, moves] = diagnosed(own[moves])
            return found

        both = jax.tree.map(of, self._trace.params)
        return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each parameter, in words."""
        problem, target = self._run.problem, self._run.target
        if problem.log_prior is not None:
            return dict.fromkeys(self._source.names, "as log_prior has it")
        own = zip(self._source.names, target.priors, self._constraints, strict=True)
        with float64_if(True):
            return {name: prior.text(x) for name, prior, x in own if x.free}

    @functools.cached_property
    def _constraints(self) -> list[c.Constraint]:
        """Those of one fit."""
        problem = self._run.problem
        one = (
            map_leaves(
                lambda x: (
                    np.asarray(x.value)[(0,) * len(x.batch_shape)] if x.batch_shape else x.value
                ),
                problem,
            )
            if self._rank
            else problem
        )
        with float64_if(True):
            return c.listed(one.space.constraints())

    @property
    def ok(self) -> np.ndarray:
        """For each series, whether its draws can be relied on. If not, `notes` says why."""
        ok = np.ones(self.divergences.shape[1:], bool)
        return np.asarray(functools.reduce(lambda ok, x: ok & ~x.series, self._faults, ok))

    @property
    def notes(self) -> list[str]:
        """Why it is not `ok`: chains that disagree, diverge, stick or swap the regimes' labels."""
        return [fault.text for fault in self._faults]

    @functools.cached_property
    def _faults(self) -> list[Fault]:
        chains, faults = len(self.divergences), list(self._source.faults)
        ids = self._source.labels and self._source.labels.series

        def note(flags: np.ndarray | np.bool_, text: str) -> None:
            if flags.any():
                share = share_of(flags, ids if ids and len(ids) == flags.size else None)
                faults.append(Fault(flags, text.format(share)))

        entries = list(self._entries())
        rhat, ess = (np.array([x[i] for x in entries]) for i in (2, 3))
        if entries:
            name = entries[np.nan_to_num(rhat.reshape(len(rhat), -1)).max(axis=1).argmax()][0]
            note(
                (rhat > _MAX_RHAT).any(axis=0),
                f"The chains disagree{{}}: R-hat reaches {np.nanmax(rhat):.3f}, for {name}. Do not "
                "rely on the draws; try more draws, a longer warmup or tighter priors.",
            )
            note(
                (ess < _MIN_ESS_A_CHAIN * chains).any(axis=0),
                f"The draws are few{{}}: their effective number is down to {np.nanmin(ess):.0f}. Take more.",
            )
        note(
            self.divergences.any(axis=0),
            f"{self.divergences.sum():,} of the moves diverged{{}}, so part of the posterior may be missed. "
            "Raise target_acceptance, or tighten the priors.",
        )
        note(
            (self.acceptance < 0.03).any(axis=0),
            "A chain is stuck{}: it accepts almost nothing. With ParticleMH, use more particles.",
        )
        if isinstance(space := self._run.problem.space, Fields):
            swaps = label_swaps(space.template, self._trace.params, self._rank)
            note(
                np.asarray(swaps is not None and swaps > _MAX_SWAPS),
                "The regimes swap labels{}, so the figures of each mix several regimes. Forecasts of "
                "y are not affected; a log_prior can order the regimes.",
            )
        return faults

    @property
    def _template(self) -> Model | None:
        space = self._run.problem.space
        return space.template if isinstance(space, Fields) else None

    def _entries(
        self, in_words: bool = True
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
        """The name, the draws, the R-hat and the effective size of each entry that moves."""
        for leaf, rhat, ess in zip(
            leaves(self._trace.params), *map(jax.tree.leaves, self._diagnostics), strict=True
        ):
            shape = leaf.value.shape[2 + self._rank :]
            for index in (i for i in np.ndindex(shape) if not np.isnan(ess[..., *i]).all()):
                model = self._template if in_words else None
                name = entry_name(model, self._source.labels, leaf.name, index, shape)
                yield name, np.asarray(leaf.value)[..., *index], rhat[..., *index], ess[..., *index]

    def _table(
        self, level: float, in_words: bool = True
    ) -> tuple[list[str], dict[str, np.ndarray]]:
        names, rows, tail = [], [], (1 - as_level(level)) / 2
        for name, draws, rhat, ess in self._entries(in_words):
            names.append(name)
            ends = np.quantile(draws, [tail, 1 - tail], axis=(0, 1))
            rows.append([draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)), *ends, rhat, ess])
        table = np.array(rows).reshape(len(rows), 6, *self.divergences.shape[1:])
        titles = ("mean", "sd", "lower", "upper", "rhat", "ess")
        return names, dict(zip(titles, np.moveaxis(table, 0, -1), strict=True))

    def summary(self, level: float = 0.95) -> str:
        """Means, central intervals, R-hat and effective sizes; then the priors and the notes."""
        (names, columns) = self._table(level)
        (chains, draws, *batch) = self._trace.log_density.shape
        head = f"{type(self._run.sampler).__name__}: {chains} chains of {draws:,} draws"
        lines = [head + f" for each of {math.prod(batch):,} series; medians:" * bool(batch)]
        width = max(map(len, names), default=0)
        titles = ("mean", "sd", f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%", "R-hat", "ESS")
        lines.append(" " * width + "".join(f"{x:>12}" for x in titles))
        for i, name in enumerate(names[:_MAX_ROWS]):
            figures = (np.nanmedian(x[..., i]) for x in columns.values())
            lines.append(
                f"{name:{width}}"
                + "{:12.5g}{:12.3g}{:12.5g}{:12.5g}{:12.3f}{:12.0f}".format(*figures)
            )
        lines += [f"and {len(names) - _MAX_ROWS} more entries"] * (len(names) > _MAX_ROWS)
        priors = (f"prior of {name}: {text}" for name, text in self.priors.items())
        return "\n".join([*lines, *priors, *self.notes])

    def __repr__(self) -> str:
        return self.summary()

    def to_frame(self, library: str | None = None, *, level: float = 0.95) -> Frame:
        """The figures of `summary`, with a row for each series and entry."""
        names, columns = self._table(level, in_words=False)
        return frame_by_series(
            self._source.labels, "parameter", np.array(names, object), columns, library
        )

    def to_arviz(self) -> object:
        """The draws and the sampler's statistics, as ArviZ holds them. It needs ArviZ."""
        arviz, trace = require("arviz", "bayes", "to_arviz"), self._trace
        draws = {label_of(leaf.name): np.asarray(leaf.value) for leaf in leaves(trace.params)}
        own = {
            "lp": trace.log_density,
            "diverging": trace.moves.diverged,
            "acceptance_rate": trace.moves.acceptance,
            "n_steps": trace.moves.evaluations,
        }
        own |= {} if trace.moves.energy is None else {"energy": trace.moves.energy}
        groups = {"posterior": draws, "sample_stats": own}
        ids = self._source.labels and self._source.labels.series
        options = {"dims": {name: ["series"] for name in (*draws, *own)}} if self._rank == 1 else {}
        options |= {"coords": {"series": ids}} if options and ids else {}
        takes_groups = (
            "sample_stats" in inspect.signature(arviz.from_dict).parameters
        )  # before version 1
        if takes_groups:
            return arviz.from_dict(**groups, **options)
        return arviz.from_dict(groups, **options)

    def smooth(self, *, draws: int = 200, keep: Sequence[str] | None = None) -> Estimate:
        """As `tm.smooth` on the data, mixed over so many draws of the parameters."""
        return self._mixed(inference.smooth, draws, inputs=self._source.inputs, keep=keep)

    def forecast(
        self,
        steps: int,
        *,
        inputs: Observations | None = None,
        draws: int = 200,
        keep: Sequence[str] | None = None,
    ) -> Estimate:
        """As `smooth`, for `tm.forecast`. Any `inputs` cover the data and the forecast."""
        return self._mixed(
            functools.partial(inference.forecast, steps=steps), draws, inputs=inputs, keep=keep
        )

    def _mixed(self, verb: Callable[..., Estimate], draws: int, **options: object) -> Estimate:
        chains, length = self._trace.log_density.shape[:2]
        count, source = min(checks.as_count("draws", draws), chains * length), self._source
        chosen = np.divmod(np.linspace(0, chains * length - 1, count).astype(int), length)

        def estimates() -> Iterator[Estimate]:
            for i, index in enumerate(zip(*chosen, strict=True)):
                model = self._model_of(
                    jax.tree.map(operator.itemgetter(index), self._trace.params), 0
                )
                key = jax.random.fold_in(source.key, i) if source.inference.random else None
                mesh = self._run.problem.mesh
                yield verb(model, source.y, method=source.inference, key=key, mesh=mesh, **options)

        return in_float64(lambda: mixture(estimates(), self.ok))

    def _model_of(self, params: Params, rank: int) -> Model:
        """`params` have so many leading axes, before those of the series."""
        space = self._run.problem.space
        if isinstance(space, Fields):
            model = space.model(jax.tree.map(on_device, params))
        else:
            model = _built(self._run.problem, params, rank, self._run.per_series)
        model = with_steps(model, None) if self._run.problem.has_panel_times else model
        return changed(model)._labelled(self._source.labels)


@Compiled
def _built(problem: Problem, params: Params, rank: int, per_series: bool) -> Model:
    def build(params: Params) -> Model:
        return each_fit(
            lambda own, x: own.space.model(eqx.combine(x, own.space.start())),
            per_series,
            changed(problem, mesh=None),
            params,
        )

    return functools.reduce(lambda fn, _: eqx.filter_vmap(fn), range(rank), build)(params)
