"""Which parts of a linear Gaussian model are Markov by themselves.

A Gaussian process `a` is Markov if and only if, at every step, the error of predicting a[t+1] from
a[t] is uncorrelated with all earlier values. That test contains the local conditions of
Desbouvries and Pieczynski (2003), Propositions 2.3 and 3.1, and the cases β = 0 and γ = 0 of
Abbassi (2012), (5.15), and it holds for vectors.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._pytrees import checks
from .._pytrees.parameters import Leaf, at_time, leaves, map_leaves
from .system import LinearModel


class Markovianity(NamedTuple):
    """Whether each process is Markov by itself: a bool, or an array of them for a batch.

    In the lagged timing, the pair is (x[t], y[t-1]).
    """

    state: bool | np.ndarray
    observation: bool | np.ndarray
    pair: bool | np.ndarray


def markovianity(model: LinearModel, lagged: bool = False) -> Markovianity:
    """With `lagged`, the hidden vector ends with the last observation."""
    if not checks.is_concrete(model):
        raise ValueError("markovianity needs a model with concrete values: call it outside jit")
    batch = model.batch_shape
    answers = np.empty((*batch, 3), bool)
    for index in np.ndindex(batch):

        def pick(leaf: Leaf, index: tuple[int, ...] = index) -> np.ndarray:
            own = leaf.value.shape[len(leaf.batch_shape) :]
            return np.broadcast_to(leaf.value, batch + own)[index]

        answers[index] = _of_one(map_leaves(pick, model), lagged)
    return Markovianity(*(answers[..., i] if batch else bool(answers[i]) for i in range(3)))


def _of_one(model: LinearModel, lagged: bool) -> list[bool]:
    prior = np.asarray(model._prior().cov)
    size, count = len(prior), model.observation_dim or 0
    lengths = [len(leaf.value) for leaf in leaves(model) if leaf.varying]
    steps = []
    for time in range(min(lengths, default=1)):
        system = at_time(model, time)._system(None)
        matrices = (system.move.matrix, system.measure.matrix, system.noise_cov())
        steps.append(jax.tree.map(lambda x: np.asarray(x, float), matrices))
    steps *= 1 if lengths else 4 * size + 8
    state = np.eye(size, size + count)[model._state]
    past = np.eye(size, size + count)[size - count :]

    def y(matrix: np.ndarray) -> np.ndarray:
        return np.hstack([matrix, np.eye(count)])

    slack = float(np.finfo(prior.dtype).eps) ** 0.5
    parts = (lambda _: state, y, lambda matrix: np.vstack([state, past if lagged else y(matrix)]))
    return [_is_markov(prior.astype(float), steps, part, slack) for part in parts]


def _is_markov(
    prior: np.ndarray,
    steps: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
    part: Callable[[np.ndarray], np.ndarray],
    slack: float,
) -> bool:
    """`part(H)` maps (s[t], observation noise) to a[t]. Each a[t] is scaled to unit variances."""
    size, cov = len(prior), prior
    history = np.zeros((size, 0))  # spans Cov(s[t], a[s]) for all s < t
    previous = None
    for move, measure, noise in steps:
        count = len(measure)
        joint = np.block(
            [[cov, np.zeros((size, count))], [np.zeros((count, size)), noise[:count, :count]]]
        )
        read = part(measure)
        spread = np.sqrt(np.maximum(np.diag(read @ joint @ read.T), 0))
        read = read / np.where(spread > 0, spread, np.inf)[:, None]
        if previous is not None:
            own_cov, with_earlier, with_last, earlier_now = previous
            slope = read[:, :size] @ with_last @ np.linalg.pinv(own_cov, slack**1.5, hermitian=True)
            if abs(read[:, :size] @ earlier_now - slope @ with_earlier).max(initial=0) > slack:
                return False
        with_last = np.hstack([move @ cov, noise[count:, :count]]) @ read.T
        previous = (read @ joint @ read.T, read[:, :size] @ history, with_last, move @ history)
        history = np.linalg.qr(np.hstack([move @ history, with_last]).T).R.T
        cov = move @ cov @ move.T + noise[count:, count:]
    return True
