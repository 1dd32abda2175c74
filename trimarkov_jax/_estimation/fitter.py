"""What the fitting methods share: the problem, the record of progress and the loop."""

import abc
import enum
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from .._contracts.estimates import present
from .._contracts.method import Method
from .._contracts.model import Extent
from .._contracts.plan import Form, in_form
from .._contracts.series import Series
from .._contracts.statistics import Priors
from .._numerics.control import choose
from .._pytrees.parameters import changed, parameter
from .._runtime.batching import Batched, batch_shape, vmap_batch
from .._runtime.devices import AnyMesh, everywhere
from .._runtime.user_code import invoke
from .._verbs.job import Job, prepared
from .._verbs.validity import validity
from . import priors
from .floor import Floor, spike_test
from .space import Built, Params, Space

Out = TypeVar("Out")
State = TypeVar("State")
Count: TypeAlias = Array | np.int32 | int


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    STALLED = 3
    BAD_START = 4
    UNBOUNDED = 5
    TOO_COARSE = 6
    TOO_SHORT = 7
    SADDLE = 8
    UNCONFIRMED = 9
    NO_PARTICLE = 10


class Problem(eqx.Module):
    """One fit: all the series of `series` share the parameters of `space`."""

    space: Space
    series: Series
    inference: Method
    log_prior: Callable[[Params], Array] | None
    complete: bool | None = eqx.field(static=True)
    """Whether the data have no gaps; None if they are traced, so that each pass looks."""
    gaps: int = eqx.field(static=True)
    mesh: AnyMesh | None = eqx.field(static=True, default=None)
    valid: Bool[Array, "*batch"] | None = parameter(default=None)
    """Whether the starting values of `Fields` are a model. The fit then keeps them one."""
    floor: Floor | None = parameter("ny", default=None)
    pseudo: Priors = eqx.field(default_factory=dict)
    form: Form | None = eqx.field(static=True, default=None)
    shortcut: Method | None = None
    """A quicker way to the likelihood, which may fail where `inference` does not."""
    shortcut_form: Form | None = eqx.field(static=True, default=None)
    has_panel_times: bool = eqx.field(static=True, default=False)
    """Whether the model took its times from the data, and must not keep them."""

    def job(self, params: Params, key: PRNGKeyArray | None = None) -> Job:
        """The series under the model of these parameters."""
        method, model = prepared(self.inference, self.space.model(params), self.extent)
        valid = validity(model) if isinstance(self.space, Built) else self.valid
        model = in_form(model, self.form)
        return Job(method, model, self.series, key, self.complete, self.mesh, valid)

    def by_shortcut(self) -> "Problem":
        """The problem for a first attempt by gradient; the same object if there is no shortcut."""
        if self.shortcut is None:
            return self
        return changed(self, inference=self.shortcut, form=self.shortcut_form, shortcut=None)

    @property
    def extent(self) -> Extent:
        return Extent(
            self.series.steps, lambda: self.gaps, counts_gaps=self.complete is not None, is_fit=True
        )

    def loglik(self, params: Params, key: PRNGKeyArray | None) -> Float[Array, ""]:
        ok, loglik, _ = self.job(params, key if self.inference.random else None).likelihood()
        return jnp.where(ok.all(), present(loglik).sum(), -jnp.inf)

    def prior(self, params: Params) -> Array | float:
        if self.pseudo:
            return priors.log_density(self.space.model(params), self.pseudo)
        return 0 if self.log_prior is None else invoke(self.log_prior, params)

    def count(self) -> Int[Array, ""]:
        """The number of steps at which something is observed."""
        return (~jnp.isnan(self.series.y)).any(axis=-1).sum()

    def spare_values(self) -> Int[Array, ""]:
        """The number of observed entries, less those that each series' diffuse start takes."""
        diffuse = len(getattr(self.space.model(self.space.start()), "_diffuse_states", ()))
        return jnp.maximum((~jnp.isnan(self.series.y)).sum(axis=(-2, -1)) - diffuse, 0).sum()

    def subset(self, index: Int[Array, " B"]) -> "Problem":
        """The series of these numbers, along the only batch axis."""
        series, own = self.series, {"y": 2, "inputs": 2, "length": 0}
        batched = {
            n: x[index]
            for n, rank in own.items()
            if (x := getattr(series, n)) is not None and x.ndim > rank
        }
        return changed(self, series=changed(series, **batched))


def each_fit(
    fn: Callable[..., Out],
    per_series: bool,
    problem: Problem,
    *rest: PyTree,
    group: int | None = None,
) -> Out:
    """Call `fn` on one problem, or on that of each series; `rest` has the batch axes then."""
    if not per_series:
        return everywhere(fn(problem, *rest), problem.mesh)
    own = changed(problem, mesh=None)
    marked = Batched(rest, len(batch_shape(problem=problem)))
    out = vmap_batch(lambda p, rest: fn(p, *rest), own, marked, mesh=problem.mesh, group=group)
    return everywhere(out, problem.mesh)


class Progress(NamedTuple):
    """The best parameters so far. `history[k]` is the objective after k of the `steps` iterations."""

    params: Params
    objective: Float[Array, ""]
    history: Float[Array, " max_steps+1"]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    met_nan: Bool[Array, ""]
    """Whether the objective or its gradient failed at some trial."""

    def record(self, params: Params, objective: Array, keep: Array | bool = True) -> "Progress":
        """One more iteration. Its parameters are kept if `keep`."""
        steps = self.steps + 1
        params, best = choose(keep, (params, objective), (self.params, self.objective))
        history = self.history.at[steps].set(objective)
        return self._replace(params=params, objective=best, history=history, steps=steps)

    def stop(self, when: Array | bool, status: Array | Status) -> "Progress":
        """The first reason to stop stands."""
        return self._replace(
            status=jnp.where(when & (self.status == 0), status, self.status).astype(jnp.int32)
        )


class Fitter(eqx.Module, Generic[State]):
    """A fitting method: a state, and a move that costs about one pass over the data."""

    random: ClassVar[bool] = False
    max_steps: eqx.AbstractVar[int]

    def _check(self, problem: Problem) -> None:
        """Refuse a problem that the method cannot solve."""

    @abc.abstractmethod
    def _start(self, problem: Problem, theta: Array, key: PRNGKeyArray) -> State:
        """The method's state, at these coordinates."""

    @abc.abstractmethod
    def _move(
        self, problem: Problem, progress: Progress, state: State
    ) -> tuple[Progress, State]: ...

    def begin(self, problem: Problem, theta: Array, key: PRNGKeyArray) -> tuple[Progress, State]:
        history = jnp.full(self.max_steps + 1, -jnp.inf, theta.dtype)
        params = eqx.filter(problem.space.start(), eqx.is_array)
        progress = Progress(
            params, history[0], history, jnp.int32(-1), jnp.int32(0), jnp.array(False)
        )
        return progress, self._start(problem, theta, key)

    def advance(
        self, problem: Problem, carry: tuple[Progress, State], moves: Count
    ) -> tuple[Progress, State]:
        """At most so many moves."""

        y = problem.series.y
        # Above this, the model predicts the data to within their own rounding.
        sizes = jnp.where(abs(y) > 0, abs(y), jnp.finfo(y.dtype).tiny ** 0.25)
        rounding = 4 * jnp.finfo(y.dtype).eps * sizes
        ceiling = jnp.where(jnp.isnan(y), 0, -jnp.log(jnp.minimum(rounding, 1)) - 2).sum()
        # A value that a diffuse state takes adds nothing, however small the variances are.
        values = jnp.maximum((~jnp.isnan(y)).sum(), 1).astype(y.dtype)
        ceiling *= jnp.maximum(problem.spare_values().astype(y.dtype) / values, 0.5)
        space = problem.space
        is_spike = spike_test(space.model(space.start()), y) if problem.floor is None else None

        def move(
            loop: tuple[Array | int, tuple[Progress, State]],
        ) -> tuple[Array | int, tuple[Progress, State]]:
            progress, state = self._move(problem, *loop[1])
            is_unbounded = progress.objective > jnp.maximum(ceiling, 1e-3)
            if is_spike is not None:
                is_unbounded |= is_spike(space.model(eqx.combine(progress.params, space.start())))
            progress = progress.stop(is_unbounded, Status.UNBOUNDED)
            progress = progress.stop(progress.steps >= self.max_steps, Status.OUT_OF_STEPS)
            return loop[0] + 1, (progress, state)

        return lax.while_loop(
            lambda loop: (jnp.less(loop[0], moves)) & (loop[1][0].status == 0), move, (0, carry)
        )[1]
