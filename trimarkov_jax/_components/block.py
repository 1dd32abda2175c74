"""The matrices that one component states, and those of several side by side."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._contracts.estimates import present
from .._linear.described import Matrices
from .._linear.expanded import Span
from .._linear.start import with_stationary_law
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.patched import Patched, block_diagonal, concatenated
from .._pytrees import checks
from .._pytrees.parameters import Numbers


class Block(NamedTuple):
    """What one component adds to a model, for one series at one step.

        x[t+1] = transition @ x[t] + transition_offset + N(0, transition_cov)
        component[t] = observation @ x[t] + observation_offset

    Each field is an array or nested lists. Entries that are plain numbers are known before the
    filter is compiled, and it skips the zeros among them.

    Attributes:
        transition: of shape (n, n); none for a component with no state.
        transition_cov: of shape (n, n).
        observation: of shape (n,).
        diffuse: True, or a flag for each state that has no prior.
        initial_cov: of the other states, whose mean is then zero; by default they start in their
            stationary law.
        transition_offset: of shape (n,).
        observation_offset: a number, such as the effect of the inputs.
        observation_cov: the variance of white noise in y, for a component that is nothing else.
    """

    transition: Numbers | Patched = ()
    transition_cov: Numbers | Patched = ()
    observation: Numbers | Patched = ()
    diffuse: bool | Sequence[bool] = False
    initial_cov: Numbers | Patched | None = None
    transition_offset: Numbers | Patched | None = None
    observation_offset: ArrayLike | None = None
    observation_cov: ArrayLike | None = None


class Checked(NamedTuple):
    """A `Block` with every field in its own shape, and with its initial law."""

    transition: Patched
    transition_cov: Patched
    observation: Patched
    transition_offset: Patched
    initial_mean: Patched
    initial_cov: Patched
    diffuse: tuple[bool, ...]
    offset: Patched
    noise: Patched | None

    @staticmethod
    def of(name: str, block: Block, mean: Array | None, variance: Array | None) -> "Checked":
        """`mean` and `variance` are the prior of the states that the block calls diffuse."""
        if not isinstance(block, Block):
            raise TypeError(
                f"{name}.block must return a tm.components.Block, not a {type(block).__name__}"
            )
        size = Patched.of(block.observation).known.size

        def shaped(field: str, *shape: int) -> Patched:
            given = getattr(block, field)
            found = Patched.of(np.zeros(shape) if given is None else given)
            if found.known.shape != shape and not found.known.size == math.prod(shape) <= 1:
                raise ValueError(
                    f"{name}.block: {field} must have shape {shape}, since observation has {size} "
                    f"entries, not {found.known.shape}"
                )
            return found.reshape(*shape)

        if np.shape(block.diffuse) not in ((), (size,)) or isinstance(block.diffuse, str):
            raise ValueError(f"{name}.block: diffuse must be True, False or {size} such flags")
        if block.observation_cov is not None and (size or block.observation_offset is not None):
            raise ValueError(
                f"{name}.block: with observation_cov it may have nothing else; add a Noise"
            )
        flags = np.broadcast_to(np.asarray(block.diffuse, bool), size)
        move = shaped("transition", size, size), shaped("transition_cov", size, size)
        offset = shaped("transition_offset", size)
        law = Patched(np.zeros(size)), shaped("initial_cov", size, size)
        if block.initial_cov is None and not flags.all():
            law = _stationary(*move, offset, ~flags)
        if mean is not None or variance is not None:
            law = _with_prior(name, *law, flags, mean, variance)
        return Checked(
            *move,
            shaped("observation", size),
            offset,
            *law,
            tuple((flags & (variance is None)).tolist()),
            shaped("observation_offset", 1),
            None if block.observation_cov is None else shaped("observation_cov", 1, 1),
        )


def joined(blocks: Mapping[str, Checked]) -> Matrices:
    noises = [name for name, block in blocks.items() if block.noise is not None]
    if noises[1:]:
        raise ValueError(
            f"{' and '.join(noises)} are both white noise, which no data can tell apart"
        )
    parts = list(blocks.values())
    ends = np.cumsum([len(block.diffuse) for block in parts]).tolist()
    spans = tuple(
        Span(name, end - len(block.diffuse), end, name in noises)
        for (name, block), end in zip(blocks.items(), ends, strict=True)
    )
    offsets = concatenated([block.offset for block in parts])
    if not ends[-1]:  # the filters need a state, so one stays at zero
        parts = [Checked.of("", Block(0, 0, 0, initial_cov=0), None, None)]
    drift = concatenated([block.transition_offset for block in parts])
    has_offset = bool(offsets.known.any())
    return Matrices(
        block_diagonal([block.transition for block in parts]),
        block_diagonal([block.transition_cov for block in parts]),
        concatenated([block.observation for block in parts]).reshape(1, -1),
        present(blocks[noises[0]].noise) if noises else Patched(np.zeros((1, 1))),
        concatenated([block.initial_mean for block in parts]),
        block_diagonal([block.initial_cov for block in parts]),
        tuple(flag for block in parts for flag in block.diffuse),
        drift if drift.known.any() else None,
        Patched.of([_dense(offsets)[0].sum()]) if has_offset else None,
        offsets if has_offset else None,
        spans,
    )


def _dense(*parts: Patched) -> list[Array]:
    dtype = checks.float_type(*(x.dtype for part in parts for x in part.values))
    return [part.dense(dtype) for part in parts]


def _stationary(
    matrix: Patched, cov: Patched, offset: Patched, flags: np.ndarray
) -> tuple[Patched, Patched]:
    move = Affine(*_dense(matrix, offset, cov))
    law = with_stationary_law(Gaussian(0 * move.offset, 0 * move.cov), move, flags)
    return Patched.of(law.mean), Patched.of(law.cov)


def _with_prior(
    name: str,
    own_mean: Patched,
    own_cov: Patched,
    flags: np.ndarray,
    mean: Array | None,
    variance: Array | None,
) -> tuple[Patched, Patched]:
    count = int(flags.sum())
    for field, given, sizes in (
        ("initial_mean", mean, {count}),
        ("initial_variance", variance, {count, min(count, 1)}),
    ):
        if given is not None and len(given) not in sizes:
            raise ValueError(
                f"{name}.{field} must have an entry for each of the {count} states that are not "
                f"stationary, not {len(given)}"
            )
    dtype = present(variance if mean is None else mean).dtype
    place = np.eye(len(flags), dtype=dtype)[flags]
    if mean is not None:
        own_mean = Patched.of(own_mean.dense(dtype) + mean @ place)
    if variance is not None:
        own_cov = Patched.of(
            own_cov.dense(dtype) * np.outer(~flags, ~flags) + (place.T * variance) @ place
        )
    return own_mean, own_cov
