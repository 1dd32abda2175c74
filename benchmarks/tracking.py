"""A Monte Carlo study of a radar tracker."""

from functools import partial
from typing import Any

import jax
import numpy as np

import trimarkov_jax as tm

from .harness import Race
from .trackers import filterpy_track, stone_soup_track


def radar(runs: int = 10_000, steps: int = 100, few: int = 8) -> Race:
    """Our time is the whole study's, with its draws, all its scores and its bound.

    The peers only filter its first runs, which a study of that many must score as they do.
    """
    model, key = tm.scenarios.radar(), jax.random.key(0)
    study = partial(tm.study, model, {"imm": tm.IMM()}, key=key, steps=steps)
    first = tm.simulate(model, key, steps, few)

    def theirs(track: Any) -> Any:
        means = np.array([track(model, y) for y in np.asarray(first.observations)])
        return np.sqrt(((means - np.asarray(first.states)) ** 2).sum(axis=-1).mean(axis=0))

    def agree(ours: Any, theirs: Any) -> None:
        np.testing.assert_allclose(study(runs=few)["imm"].rmse_by_step.mean, theirs, 1e-6)

    peers = {"filterpy": filterpy_track, "Stone Soup": stone_soup_track}
    return Race(
        runs * steps,
        lambda: study(runs=runs)["imm"].rmse_by_step.mean,
        {name: partial(theirs, track) for name, track in peers.items()},
        peer_units=dict.fromkeys(peers, few * steps),
        agree=agree,
    )


ROWS = {"radar": ("A study of the radar's IMM tracker, 10,000 × 100", radar)}
