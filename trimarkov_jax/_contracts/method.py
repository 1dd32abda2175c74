"""What a method is, the abilities that it may add, and the passes that its steps make.

A method says what is computed for one series. A plan decides which one runs, and on what.
"""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import ClassVar, Generic, Literal, NamedTuple, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from .._numerics.control import is_guarded
from .._numerics.gaussian import Gaussian
from .._numerics.summation import Total
from .._pytrees.module import Definition
from .._pytrees.parameters import at_time, changed
from .._runtime.user_code import invoke
from .estimates import ChecksAccuracy, Decoded, Draw, Estimates, Outcome, Pass, present
from .model import Extent, Model
from .predictive import Predictive
from .series import Observation, Series, runs_in_chunks, sweep

M = TypeVar("M", bound=Model)
B = TypeVar("B")
Detail = TypeVar("Detail")
Fields: TypeAlias = Mapping[str, PyTree] | Estimates
Verb: TypeAlias = Literal["filter", "stream", "smooth", "sample", "decode"]


class Method(Definition, Generic[M, B]):
    """An inference algorithm: how to start a belief, and how to take in one observation.

    The belief is any pytree of arrays; it describes step `t` before `y[t]` is seen. Both functions
    are written for one series, and `model` holds the parameters of step `t` alone. A method that
    smooths also defines `end` and `backward`. For a type checker it is `Method[Model, Belief]`.
    """

    models: ClassVar[tuple[type, ...]] = (object,)
    """The classes of model that the method serves."""

    random: ClassVar[bool] = False
    """Whether the method needs a key."""

    _takes_scans: ClassVar[bool] = False
    """Whether y has several returns at each step, which an `Observation` holds side by side."""

    _no_fit: ClassVar[str | None] = None
    """Why its `loglik` cannot be maximised, if so."""

    _reads_structure: ClassVar[bool] = False
    """Whether its steps gain from known zeros in a linear model's matrices."""

    _takes_matrices: ClassVar[bool] = True
    """Whether a model with named parameters is expanded into matrices for it."""

    @abc.abstractmethod
    def init(self, model: M, key: PRNGKeyArray | None) -> B:
        """The belief before any observation."""

    @abc.abstractmethod
    def step(self, model: M, belief: B, y: Observation) -> tuple[B, Fields]:
        """The belief for the next step, and this step's estimates, `step_loglik` among them."""

    def end(self, model: M, belief: B) -> PyTree:
        """The message with which the backward pass starts, from the belief after the last step."""
        raise NotImplementedError

    def backward(
        self, model: M, belief: B, y: Observation, message: PyTree
    ) -> tuple[PyTree, Fields]:
        """The message for the step before, and the smoothed estimates of this one."""
        raise NotImplementedError

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        return isinstance(model, cls.models) or issubclass(
            model._runs_as or type(model), cls.models
        )

    def _prepare(self, model: M, extent: Extent) -> "tuple[Method, M]":
        """Check the whole, batched model. Return the method and the model to run on such data."""
        return self, model

    def _start(self, model: M, series: Series) -> B:
        """`init`. Where only the data tell the shapes of the belief, this gives it, and `init` None."""
        return invoke(self.init, model, series.spare_key())

    def _filter(self, model: M, series: Series) -> Pass:
        return forward(self, model, series).result

    def _ends_stalled(self, model: M, belief: B) -> Array | bool:
        """Whether the last belief shows that rounding has kept it from moving. `model` is the last step's."""
        return False

    def _stable_form(self, model: M) -> "Method | None":
        """The same method on square roots, which is slower and keeps more digits; if there is one."""
        return None

    def _fixed_completeness(
        self, model: M, series: Series, complete: bool | None, verb: Verb
    ) -> bool | None:
        """Whether to compile only for data with no gaps (True), only for any data (False), or both."""
        return None

    def _gains_without_gaps(self, model: M, count: int) -> bool:
        """Whether it pays to compile a second version for so many series with no gaps."""
        return False

    def _loops_by_itself(self, complete: bool) -> bool:
        """Whether it has no loop over small steps, so that the engine has nothing to add."""
        return False

    def _backup(self) -> "Method | None":
        """A method in the same program, which takes the whole batch if a series fails."""
        return None


class Smoother(Method[M, B]):
    """A method that smooths by a pass of its own, in place of `end` and `backward`."""

    @abc.abstractmethod
    def _smooth(self, model: M, series: Series) -> Pass: ...


class Sampler(Method[M, B]):
    @abc.abstractmethod
    def _sample(self, model: M, series: Series) -> Draw:
        """One draw of the hidden path given the series."""


class Decoder(Method[M, B]):
    @abc.abstractmethod
    def _decode(self, model: M, series: Series) -> Decoded:
        """The most probable path of regimes."""


class Scorer(Method[M, B]):
    """A method that has a shorter way to the likelihood than its filter."""

    @abc.abstractmethod
    def _likelihood(self, model: M, series: Series) -> Outcome: ...


class Predictor(Method[M, B]):
    """A method that has shorter ways to its predictions than its filter."""

    @abc.abstractmethod
    def _forecast(self, model: M, series: Series) -> Pass:
        """The estimates of the `horizon` steps after the end, and of no other."""

    @abc.abstractmethod
    def _residuals(self, model: M, series: Series) -> tuple[Array, Outcome]:
        """For scalar observations: the standardised errors, with NaN where there is none."""


class Imputer(Method[M, B]):
    """A method whose smoother gives missing observations a distribution that is not Gaussian."""

    @abc.abstractmethod
    def _at_steps(
        self, model: M, series: Series, times: Array
    ) -> tuple[Gaussian, Predictive, Array]:
        """The moments and the distribution of y at these steps, and whether they are `ok`."""


class Factorable(Method[M, B]):
    """A method whose steps take square roots too, so that its stable form only starts from them."""

    _factored: bool = eqx.field(static=True, default=False, init=False, repr=False)

    def __check_init__(self) -> None:
        vars(self).setdefault("_factored", False)  # no constructor sets it

    def _stable_form(self, model: M) -> Method | None:
        # A user's subclass may rely on the form of the belief.
        is_own = type(self).__module__.partition(".")[0] == __name__.partition(".")[0]
        return changed(self, _factored=True) if is_own and not self._factored else None


def serves(cls: type[Method], model: Model, verb: Verb) -> bool:
    able = {
        "smooth": issubclass(cls, Smoother) or cls.backward is not Method.backward,
        "sample": issubclass(cls, Sampler),
        "decode": issubclass(cls, Decoder),
    }
    return able.get(verb, True) and cls._accepts(model, verb)


def reads_structure(method: Method) -> bool:
    """A subclass may have steps of its own, so it does not inherit this."""
    return vars(type(method)).get("_reads_structure", False)


def take_step(method: Method[M, B], model: M, belief: B, y: Observation) -> tuple[B, Estimates]:
    following, fields = invoke(method.step, model, belief, y)
    estimates = _as_record(fields)
    if estimates.step_loglik is None:
        raise ValueError(
            f"method {type(method).__name__}: step must return the next belief, and a dict of "
            "estimates that includes step_loglik"
        )
    return following, estimates


def _as_record(fields: object) -> Estimates:
    own = fields.named() if isinstance(fields, Estimates) else fields
    return Estimates.of(own if isinstance(own, Mapping) else {})


class Forward(NamedTuple, Generic[B]):
    """A filter's result, with its belief before each step and after the last."""

    result: Pass
    beliefs: B
    last: B


Step: TypeAlias = Callable[..., tuple[B, Estimates]]
"""With the arguments of `take_step`."""


def forward(
    method: Method[M, B], model: M, series: Series, apart: tuple[Step[B], Step[B]] | None = None
) -> Forward[B]:
    """`apart` are the first step and a later one, to take the first before the loop where it can be."""

    def step(
        take: Step[B], now: tuple[Method[M, B], M], carry: tuple[B, Total], y: Observation, _: None
    ) -> tuple[tuple[B, Total], tuple[B, Estimates]]:
        belief, total = carry
        following, estimates = take(*now, belief, y)
        return (following, total.add(present(estimates.step_loglik))), (belief, estimates)

    zero, both = jnp.zeros((), series.y.dtype), (method, model)
    first = at_time(both, 0)
    carry = (first[0]._start(first[1], series), Total(zero, zero))
    # One step less may have no divisor to cut the chunks by.
    if apart is None or series.steps == 1 or runs_in_chunks(carry, series.steps):
        carry, outputs = sweep(functools.partial(step, take_step), carry, both, series)
    else:
        carry, head = step(apart[0], first, carry, series.first(), None)
        carry, rest = sweep(functools.partial(step, apart[1]), carry, both, series, skip=1)
        outputs = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), head, rest)
    (last, total), (beliefs, steps) = carry, outputs
    return Forward(Pass(steps, outcome_of(method, model, total.value, last)), beliefs, last)


def outcome_of(method: Method[M, B], model: M, loglik: Array, last: B) -> Outcome:
    if not is_guarded():
        loglik = jnp.where(method._ends_stalled(at_time(model, -1), last), jnp.nan, loglik)
    return Outcome.of(loglik, last)


def backward_pass(
    method: Method[M, B], model: M, series: Series, filtered: Forward[B]
) -> tuple[Pass, PyTree]:
    """Also gives the message of the first step."""

    def step(
        now: tuple[Method[M, B], M], message: PyTree, y: Observation, belief: B
    ) -> tuple[PyTree, Estimates]:
        message, fields = invoke(now[0].backward, now[1], belief, y, message)
        return message, _as_record(fields)

    last, final = at_time((method, model), -1)
    message = invoke(last.end, final, filtered.last)
    message, smoothed = sweep(
        step, message, (method, model), series, filtered.beliefs, reverse=True
    )
    steps, outcome = with_smoothed(filtered.result, smoothed)
    if isinstance(message, ChecksAccuracy) and (accurate := message.is_accurate()) is not None:
        outcome = outcome._replace(ok=outcome.ok & accurate)
    return Pass(steps, outcome), message


def with_smoothed(filtered: Pass, smoothed: Estimates[Detail]) -> Pass[Detail]:
    """A filter's predictions and outcome, beside the smoothed estimates."""
    return Pass(cast(Estimates[Detail], filtered.steps.predictions() | smoothed), filtered.outcome)


def smooth_series(method: Method[M, B], model: M, series: Series) -> Pass:
    if isinstance(method, Smoother):
        return method._smooth(model, series)
    return backward_pass(method, model, series, forward(method, model, series))[0]


def likelihood(method: Method[M, B], model: M, series: Series) -> Outcome:
    if isinstance(method, Scorer):
        return method._likelihood(model, series)
    ok, loglik, _ = method._filter(model, series).outcome
    # Without guards, a failed check at the last step leaves the likelihood but spoils its gradient.
    return Outcome(ok, loglik if is_guarded() else jnp.where(ok, present(loglik), jnp.nan))
