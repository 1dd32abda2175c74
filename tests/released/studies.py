"""A small study for each family. tests/stored/version1/studies holds each, stopped halfway."""

import jax

import trimarkov_jax as tm


def arguments(name):
    chain = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]])
    model, estimators, steps, verb = {
        "switching": lambda: (
            tm.scenarios.jump_pairwise(0.2),
            {"imm": tm.IMM(), "known": tm.KnownRegimes(), "particles": tm.RaoBlackwell(8)},
            6,
            "filter",
        ),
        "nonlinear": lambda: (
            tm.scenarios.range_and_bearing(),
            {"extended": tm.Extended(), "particles": tm.Bootstrap(300)},
            5,
            "smooth",
        ),
        "sampled": lambda: (
            tm.scenarios.stochastic_volatility(),
            {"particles": tm.Bootstrap(30, resampling="stratified")},
            6,
            "filter",
        ),
        "discrete": lambda: (
            tm.HiddenMarkov(chain, tm.PoissonEmission([[1.0], [5.0]])),
            {"exact": None},
            8,
            "smooth",
        ),
        "field": lambda: (tm.MarkovField(0.5, 0.6, 1, 1, 1), {"exact": None}, (3, 4), "smooth"),
    }[name]()
    sizes = {"runs": 8, "steps": steps, "chunk_size": 4, "verb": verb}
    return {"model": model, "estimators": estimators, "key": jax.random.key(7), **sizes}
