"""§4.5, §4.6, §5.2 and §5.3: filters of switching models."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

import trimarkov_jax as tm

from .._contracts.estimates import present
from .._contracts.model import Model
from .findings import Findings, Row, key, stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS, _NOISES = (10, 50, 150, 350, 700), (0.1, 0.2, 0.5, 1, 2, 3)


def _rows(
    table: tm.Study,
    metric: str,
    suffix: str = "",
    printed: Mapping[str, Sequence[float]] | None = None,
) -> list[Row]:
    unit = 100 if metric == "regime_error" else 1
    shown = [name for name in table if (name, unit) != ("MR", 100)]
    return [
        Row.of(name + suffix, table[name][metric], (printed or {}).get(name), unit)
        for name in shown
    ]


def _sign_flips(build: Callable[..., tm.Switching], runs: int, **grid: Sequence[float]) -> tm.Study:
    estimators = {"FKP": tm.RaoBlackwell(350), "FKA": tm.GreedyPath()}
    return tm.study(build, estimators, grid=grid, key=key(), runs=runs, steps=100)


def table_4_1(runs: int = 300) -> Findings:
    switches = [k / 10 for k in range(1, 10)]
    printed = {"FKP": (7, 7, 15, 16, 19, 18, 14, 10, 9), "FKA": (10, 11, 13, 16, 18, 18, 14, 11, 9)}
    table = _sign_flips(tm.scenarios.sign_flips, runs, switch=switches)
    return Findings("regime errors, %", "θ", switches, _rows(table, "regime_error", "", printed))


@functools.cache
def _by_count(runs: int) -> tm.Study:
    by_count = {str(count): tm.RaoBlackwell(count) for count in _COUNTS}
    estimators = by_count | {"FKA": tm.GreedyPath()}
    return tm.study(
        tm.scenarios.sign_flips(), estimators, key=key(), runs=runs, steps=100, chunk_size=100
    )


def _against_count(runs: int, title: str, metric: str, unit: float) -> Findings:
    table, rows = _by_count(runs), []
    for label, names in (("FKP", map(str, _COUNTS)), ("FKA", ["FKA"] * len(_COUNTS))):
        mean, _, spread, _ = unit * np.array([table[name][metric] for name in names]).T
        rows.append(Row(label, mean, spread))
    return Findings(title, "particles", _COUNTS, rows)


def figure_4_2(runs: int = 300) -> Findings:
    return _against_count(runs, "milliseconds a run", "time", 1000)


def figure_4_5(runs: int = 300) -> Findings:
    return _against_count(runs, "Err1", "err2", 1)  # chapter 4 calls Err1 what chapter 3 calls Err2


def figure_4_3(runs: int = 300) -> Findings:
    table = _sign_flips(
        lambda tau: tm.scenarios.sign_flips(state_noise=(tau, 0.2)), runs, tau=_NOISES
    )
    return Findings("Err1, with τ2 = 0.2", "τ1", _NOISES, _rows(table, "err2"))


def figure_4_4(runs: int = 300) -> Findings:
    table = _sign_flips(
        lambda tau: tm.scenarios.sign_flips(state_noise=(2, tau)), runs, tau=_NOISES
    )
    return Findings("Err1, with τ1 = 2", "τ2", _NOISES, _rows(table, "err2"))


def _one_run(
    model: tm.Switching, estimators: dict[str, tuple[Model, tm.Method]], steps: int, field: str
) -> Callable[["Axes"], None]:
    """A picture of the last 50 steps of the state, or of the probability of regime 1."""

    def draw(ax: "Axes") -> None:
        run = tm.simulate(model, key(), steps)
        time = np.arange(steps)[-50:]
        truth = (present(run.states)[:, 0] if field == "mean" else present(run.regimes))[-50:]
        ax.plot(time, truth, "k", linewidth=1, label="truth")
        for name, (own, method) in estimators.items():
            method = tm.KnownRegimes(run.regimes) if name == "MR" else method
            values = getattr(tm.filter(own, run.observations, method=method, key=key()), field)
            ax.plot(time, values[-50:, -1], "--", linewidth=1, label=name)
        ax.set_xlabel("t")

    return draw


def figure_4_6(runs: int = 300) -> Findings:
    """Each run's hidden chain is estimated from its own y. Regime 0 is the one of less variance."""
    model = tm.scenarios.jump_variances()
    draws = tm.simulate(model, key(), 100, runs)
    y, x = np.asarray(draws.observations), np.asarray(draws.states)
    chain, variances = tm.MarkovChain([[0.8, 0.2], [0.2, 0.8]]), y.var(axis=1) * [0.5, 1.5]
    starts = {
        "long memory": tm.LongMemoryEmission(np.zeros(2), variances, np.full(2, 2.0)),
        "independent": tm.GaussianEmission(np.zeros((2, 1)), variances[..., None, None]),
    }
    methods: dict[str, tm.Method] = {"particles": tm.RaoBlackwell(500)}
    for name, emission in starts.items():
        start, free = tm.HiddenMarkov(chain, emission), ("chain.transition", "emission")
        fit = tm.fit(start, y, free=free, method=tm.ICE(1, 20), per_series=True, key=key())
        methods[name] = tm.RegimesFirst(cast(tm.HiddenMarkov, fit.model))
    methods["derived"] = tm.RegimesFirst(model.hidden_markov())
    errors, rates, curves = [], [], {}
    for name, method in methods.items():
        out = tm.filter(model, y, method=method, key=key(), keep=("mean", "regime_probs"))
        mean = np.asarray(out.mean)
        wrong = np.argmax(present(out.regime_probs), -1) != draws.regimes
        error = np.linalg.norm(mean - x, axis=(1, 2)) / 100
        errors.append(Row.over_runs(f"{name}, Err1", error[None]))
        rates.append(Row.over_runs(f"{name}, %", 100 * np.mean(wrong, axis=1)[None]))
        curves[name] = {"x": x[0], "filter": mean[0]}
    return Findings("filters of one model", "θ", (0.1,), errors + rates, stacked(curves))


def section_5_2(runs: int = 1000) -> Findings:
    """Each simpler model changes one covariance of the true one: d to c b, or e to a b."""

    def without_beta(regime: tm.Pairwise) -> tm.Pairwise:
        cov = np.asarray(regime.initial_cov)
        lagged = np.asarray(regime.transition) @ cov
        lagged[0, 1] = lagged[0, 0] * cov[0, 1] / cov[0, 0]
        return tm.Pairwise.stationary(cov, lagged, 1)

    def models(true: tm.Switching) -> dict[str, tuple[Model, tm.Method]]:
        other = tm.Switching(true.chain, [without_beta(cast(tm.Pairwise, x)) for x in true.regimes])
        each = {"(5.20)": true, "(5.21)": true.decoupled(), "(5.22)": other}
        return {name: (model, tm.KnownRegimes()) for name, model in each.items()}

    grid = {"gamma": (0, 0.1, 0.2, 0.3, 0.4)}
    table = tm.study(tm.scenarios.jump_pairwise, models, grid=grid, key=key(), runs=runs, steps=200)
    rows = _rows(table, "epsilon", " ε")
    return Findings("three models with known regimes", "γ", grid["gamma"], rows)


def _three(model: tm.Switching) -> dict[str, tuple[Model, tm.Method]]:
    return {
        "MR": (model, tm.KnownRegimes()),
        "FP": (model, tm.RaoBlackwell(500, proposal="prior")),
        "NM": (model.decoupled(), tm.ExactSwitching()),
    }


@functools.cache
def _pairwise(runs: int, gamma: tuple[float, ...], stay: tuple[float, ...]) -> tm.Study:
    name, values = ("gamma", gamma) if len(stay) == 1 else ("stay", stay)
    build = functools.partial(tm.scenarios.jump_pairwise, gamma=gamma[0], stay=stay[0])
    return tm.study(build, _three, grid={name: values}, key=key(), runs=runs, steps=200)


def table_5_1(runs: int = 1000) -> Findings:
    gammas = (0, 0.1, 0.2, 0.3, 0.4)
    errors = {
        "MR": (0.0576, 0.0574, 0.0587, 0.0584, 0.0576),
        "FP": (0.0605, 0.0597, 0.0610, 0.0604, 0.0609),
        "NM": (0.0595, 0.0593, 0.0606, 0.0600, 0.0597),
    }
    rates = {"FP": (25.8, 25, 26.1, 27.45, 25.3), "NM": (25.15, 25.35, 25.7, 28.1, 25.65)}
    seconds = {
        "MR": (0.15, 0.14, 0.16, 0.16, 0.13),
        "FP": (123.58, 113.17, 108.18, 157.28, 113.56),
        "NM": (0.5, 0.48, 0.29, 0.75, 0.47),
    }
    table = _pairwise(runs, gammas, (0.8,))
    rows = _rows(table, "epsilon", " ε", errors) + _rows(table, "regime_error", " τ, %", rates)
    timings = _rows(table, "time", " seconds", seconds)
    return Findings("known regimes, particles and the exact filter", "γ", gammas, rows + timings)


def table_5_2(runs: int = 1000) -> Findings:
    stays = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2)
    errors = {
        "MR": (0.0538, 0.0508, 0.0544, 0.0589, 0.0519, 0.0513, 0.0569, 0.0505),
        "FP": (0.0546, 0.0522, 0.0563, 0.0619, 0.0543, 0.0548, 0.0633, 0.0531),
        "NM": (0.0551, 0.0514, 0.0553, 0.0609, 0.0547, 0.0535, 0.0605, 0.0530),
    }
    rates = {"FP": (20, 23, 21, 30, 26, 26, 28, 22), "NM": (24, 25, 22, 30, 25, 27, 27, 23)}
    table = _pairwise(runs, (0.4,), stays)
    rows = _rows(table, "epsilon", " ε", errors) + _rows(table, "regime_error", " τ, %", rates)
    return Findings("the same at γ = 0.4", "q", stays, rows)


def figure_5_2(runs: int = 1000) -> Findings:
    model = tm.scenarios.jump_pairwise(0.4)
    draw = _one_run(
        model, {name: x for name, x in _three(model).items() if name != "MR"}, 200, "regime_probs"
    )
    rows = _rows(_pairwise(runs, (0.4,), (0.8,)), "regime_error", " τ, %")
    return Findings("the probability of regime 1", "γ", (0.4,), rows, draw)


def figure_5_3(runs: int = 1000) -> Findings:
    model = tm.scenarios.jump_pairwise(0.4)
    rows = _rows(_pairwise(runs, (0.4,), (0.8,)), "epsilon", " ε")
    picture = _one_run(model, _three(model), 200, "mean")
    return Findings("the state and its estimates", "γ", (0.4,), rows, picture)
