"""How a call treats components and models in continuous time."""

from collections.abc import Callable
from typing import TypeGuard, TypeVar

import jax
from jax import Array
from jaxtyping import Float

from .._continuous.timed import Timed, timed_parts
from .._continuous.times import steps_between, times_of_stack
from .._contracts.method import Method, reads_structure
from .._contracts.model import Model
from .._generalized.model import Generalized
from .._linear.described import Described, check_given, described_parts
from .._pytrees.memo import remembered
from .._pytrees.parameters import TimeVarying, changed, parts
from .._switching.system import JumpModel
from .._tables.panel import Panel

M = TypeVar("M", bound=Model)


def expanded(method: Method | None, model: Model, inputs: Float[Array, "T nu"] | None) -> Model:
    """The model of one series, as the method runs it; or with None, as it is simulated."""
    if method is None:
        return model._expanded(inputs, False) if isinstance(model, Described) else model
    if not method._takes_matrices:
        return model
    return _with_matrices(model, lambda own: own._expanded(inputs, reads_structure(method)))


def at_one_step(method: Method, model: Model, u: Float[Array, " nu"] | None) -> Model:
    return _with_matrices(model, lambda own: own._at_one_step(u, reads_structure(method)))


def _with_matrices(model: Model, matrices: Callable[[Described], Model]) -> Model:
    if isinstance(model, Generalized):
        return changed(model, linear_model=_with_matrices(model.linear_model, matrices))
    return matrices(model) if isinstance(model, Described) else model


def check_complete(model: Model, steps: int | None = None) -> None:
    """Refuse values that are left out, and whole series of so many steps if they are too short."""
    _check_starts(model)
    for prefix, part in _described_parts(model):
        part._check_complete(prefix)
        if steps is not None:
            part._check_length(steps)
    if isinstance(model, Generalized):
        check_given(model._left_out())


@remembered
def _check_starts(model: Model) -> None:
    for _, part in parts(model):
        if isinstance(part, Model):
            part._check_start()


def _described_parts(model: Model) -> list[tuple[str, Described]]:
    if isinstance(model, Described | JumpModel | Generalized):
        return list(described_parts(model).items())
    return []


def steps_from(model: Model, y: object, horizon: int = 0) -> TimeVarying | None:
    """Those between the times of a panel, for a model that is waiting for them."""
    if not isinstance(y, Panel):
        return None
    own = timed_parts(model)
    if not own and y._table.stack.irregular:
        raise ValueError(
            f"y has irregular times, which a {type(model).__name__} would take for equal steps; use a "
            "tm.LinearSDE or tm.NonlinearSDE, or read the table as consecutive"
        )
    if all(part.time_step is not None for part in own):
        return None
    times = times_of_stack(y._stack(model.observation_dim), horizon)
    return TimeVarying(steps_between(times if times[1:] else times[0]))


def with_steps(model: M, steps: TimeVarying | None) -> M:
    """Each part in continuous time takes these steps, or with None gives up its own."""

    def is_continuous(node: object) -> TypeGuard[Timed]:
        return isinstance(node, Timed)

    return jax.tree.map(
        lambda x: x._with_steps(steps) if is_continuous(x) else x, model, is_leaf=is_continuous
    )


def timed(model: M, y: object, horizon: int = 0) -> M:
    steps = steps_from(model, y, horizon)
    return model if steps is None else with_steps(model, steps)


def time_steps(model: Model) -> list[object]:
    """That of each part in continuous time; None where it waits for the times of the data."""
    return [x.time_step for x in timed_parts(model)]


def seasons_of(model: Model) -> dict[str, float]:
    """The period of each component that has one, in steps."""
    found = described_parts(model).items()
    return {prefix + name: x for prefix, part in found for name, x in part._seasons().items()}
