"""The arguments of a study, checked and laid out as one case for each point of the grid."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from .._contracts.estimates import present
from .._contracts.method import Method, Verb
from .._contracts.model import Extent, Model
from .._contracts.results import Trajectories
from .._contracts.series import Series
from .._particle.state_space import UserModel
from .._pytrees.parameters import changed, member
from .._runtime.batching import Batched, map_batch, series_keys
from .._runtime.compiled import Compiled
from .._runtime.devices import AnyMesh
from .._runtime.user_code import as_module, invoke
from .._switching.single_path import KnownRegimes
from .._verbs.dispatch import check_model
from .._verbs.job import Job
from .._verbs.simulation import blank_series, draw_batch

Tree = TypeVar("Tree")
Observe: TypeAlias = Callable[[PRNGKeyArray, Array], ArrayLike]


class Custom(eqx.Module):
    """An estimator that the user wrote for one run."""

    fn: Callable[..., object]
    model: Model


class Estimator(eqx.Module):
    """`job` lacks its data. With `told`, its method takes the simulated regimes."""

    job: Job
    told: bool = eqx.field(static=True)


class Case(NamedTuple):
    truth: Model
    blank: Series
    estimators: dict[str, Estimator | Custom]
    observe: Observe | None


@Compiled
def observed(
    observe: Observe, runs: Trajectories, key: PRNGKeyArray, first: ArrayLike, mesh: AnyMesh | None
) -> Trajectories:
    """The runs numbered from `first`, with what the estimators see in place of their observations."""
    y = present(runs.observations)
    keys = series_keys(jax.random.fold_in(key, np.uint32(2**32 - 2)), y.shape[:1], first)

    def one(observe: Observe, run: tuple[PRNGKeyArray, Array]) -> Array:
        out = jnp.asarray(invoke(observe, *run), y.dtype)
        if out.ndim not in (run[1].ndim, 3) or len(out) != len(run[1]):
            raise ValueError(
                f"observe must return shape (T, ny) or (T, returns, ny), not {out.shape}"
            )
        return out

    return changed(runs, observations=map_batch(one, observe, Batched((keys, y), 1), mesh=mesh))


class Seen(NamedTuple):
    """What is known of the estimators' data before any run."""

    example: Trajectories
    has_scans: bool
    complete: bool


class Grid(NamedTuple):
    """The values along each axis, and the true model at each point, in row-major order."""

    axes: dict[str, list[Any]]
    models: list[Model]


def lay_out(model: Model | Callable[..., Model], grid: object) -> Grid:
    if isinstance(model, Model) or not callable(model):
        if grid is not None:
            raise ValueError("grid needs a function that builds the model from its keywords")
        batch = check_model(model).batch_shape
        axes = {f"axis{i}": list(range(size)) for i, size in enumerate(batch)}
        return Grid(axes, [member(model, batch, index) for index in np.ndindex(batch)])
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError("grid is required with a function: a dict of the values of each keyword")
    axes = {}
    for name, values in grid.items():
        values = np.asarray(values).tolist() if eqx.is_array(values) else values
        if not isinstance(values, list | tuple | range) or not values:
            raise ValueError(f"grid[{name!r}] must be a list of values, not {values!r}")
        axes[name] = list(values)
    points = itertools.product(*axes.values())
    models = [check_model(model(**dict(zip(axes, point, strict=True)))) for point in points]
    if any(model.batch_shape for model in models):
        raise ValueError(
            "model must build one model for each point of the grid, with no batch axes"
        )
    return Grid(axes, models)


def cases(
    grid: Grid,
    estimators: object,
    steps: object,
    inputs: object,
    observe: Observe | None,
    verb: Verb,
    mesh: AnyMesh | None,
) -> list[Case]:
    shape, found = tuple(map(len, grid.axes.values())), []
    for index, truth in zip(np.ndindex(shape), grid.models, strict=True):
        named = estimators(truth) if callable(estimators) else estimators
        if (
            not isinstance(named, Mapping)
            or not named
            or not all(isinstance(n, str) for n in named)
        ):
            raise TypeError('estimators must be a dict by name, such as {"kalman": tm.Kalman()}')
        if found and list(named) != list(found[0].estimators):
            raise ValueError("estimators must have the same names at every point of the grid")
        blank = blank_series(truth, steps, (), inputs)
        if blank.inputs is not None and blank.inputs.ndim > 2:
            raise ValueError(
                f"inputs must have shape (T, nu), for all runs, not {blank.inputs.shape}"
            )
        sized = truth._sized(Extent(blank.steps))
        example = eqx.filter_eval_shape(draw_batch, sized, blank, jax.random.key(0), None)
        ready, rank = {}, present(example.observations).ndim
        if observe is not None:
            one = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), example)
            seen = eqx.filter_eval_shape(
                observed, observe, one, jax.random.key(0), np.uint32(0), None
            )
            example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), seen)
        # Only the user's own code can leave gaps.
        data = Seen(
            example,
            present(example.observations).ndim > rank,
            observe is None and not isinstance(truth, UserModel),
        )
        for name, given in named.items():
            try:
                own = member(given, shape, index)
                ready[name] = _estimator(own, truth, data, blank.inputs, verb, mesh)
            except (TypeError, ValueError) as error:
                raise type(error)(f"estimators[{name!r}]: {error}") from None
        found.append(Case(sized, blank, ready, observe))
    return found


def _estimator(
    given: PyTree, truth: Model, data: Seen, inputs: Array | None, verb: Verb, mesh: AnyMesh | None
) -> Estimator | Custom:
    if isinstance(given, tuple) and len(given) == 2:
        model, method = given
    elif isinstance(given, Model):
        model, method = given, None
    elif callable(given) and not isinstance(given, type | Method):
        return Custom(as_module("it", given), truth)
    else:
        model, method = truth, cast(Method | None, given)
    if data.has_scans != getattr(method, "_takes_scans", False):
        raise ValueError(
            "observe gives several returns a step, which only tm.PDA takes"
            if data.has_scans
            else "PDA takes scans, which observe must make, as tm.scenarios.clutter does"
        )
    example = data.example
    told = isinstance(method, KnownRegimes) and method.regimes is None
    if told:
        if example.regimes is None:
            raise ValueError("KnownRegimes() needs a true model that has regimes")
        method = KnownRegimes(np.zeros(example.regimes.shape, int))
    u = None if check_model(model)._input_dim == 0 else inputs
    zeros = np.zeros(present(example.observations).shape)
    job = Job.of(verb, model, zeros, method, u, jax.random.key(0), mesh)
    job = changed(job, series=changed(job.series, y=None), key=None, complete=data.complete)
    return Estimator(job, told)
