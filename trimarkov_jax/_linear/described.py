"""Linear models whose matrices follow from a few named parameters, some of which may be left out."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Var
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from .._contracts.estimates import present
from .._contracts.model import Model
from .._contracts.series import Series
from .._engine import Program
from .._numerics.gaussian import Gaussian
from .._numerics.patched import Patched
from .._pytrees import checks
from .._pytrees.memo import remembered
from .._pytrees.parameters import (
    TimeVarying,
    at_time,
    changed,
    first_steps,
    leaves,
    parts,
    steps_covered,
    unchecked,
    varying_values,
    with_step,
)
from .._pytrees.precision import in_own_type
from .._runtime.compiled import compiled_map
from .._runtime.layout import Layout, split
from .._runtime.user_code import noting
from .._tables.arrays import read_inputs
from .classical import LinearGaussian
from .expanded import Expanded, Span
from .pairwise import Pairwise, Timing
from .sample import Sample
from .structure import MATRICES, Structure
from .system import LinearModel, System

_LINEAR_FIELDS = frozenset(field.name for field in dataclasses.fields(LinearGaussian))


class Matrices(NamedTuple):
    """Of one series at one step. The fields are those of `Expanded`."""

    transition: Patched
    transition_cov: Patched
    observation: Patched
    observation_cov: Patched
    initial_mean: Patched
    initial_cov: Patched
    diffuse: tuple[bool, ...]
    transition_offset: Patched | None = None
    observation_offset: Patched | None = None
    component_offsets: Patched | None = None
    spans: tuple[Span, ...] = ()


class Outline(NamedTuple):
    """What does not depend on the values of the parameters."""

    diffuse: tuple[bool, ...]
    structure: Structure
    spans: tuple[Span, ...]

    @staticmethod
    def of(matrices: Matrices) -> "Outline":
        known = {name: getattr(matrices, name).known for name in MATRICES}
        return Outline(matrices.diffuse, Structure.of(known, False), matrices.spans)


class Start(NamedTuple):
    """Where a fit starts a parameter that is left out; and for a real one, how far a unit step goes.

    Slopes turn about the `centre` of their inputs: the parameter `intercept` moves with them. Their
    steps are multiplied by `mixing`, so that inputs that are nearly collinear do not slow the search.
    """

    value: np.ndarray
    unit: np.ndarray | None = None
    centre: np.ndarray | None = None
    intercept: str | None = None
    mixing: np.ndarray | None = None


class Described(LinearModel):
    """The verbs expand it, series by series, into a `LinearGaussian`, whose fields it also shows."""

    _runs_as: ClassVar[type | None] = LinearGaussian

    @abc.abstractmethod
    def _matrices(self, u: Float[Array, " nu"] | None) -> Matrices:
        """For a model that holds all the parameters of one series at one time."""

    def _left_out(self) -> list[str]:
        """The names of the values that a fit must supply."""
        return []

    def _typical_step(self) -> np.ndarray | float:
        """The time between the observations of each series."""
        return 1.0

    def _starts(self, sample: Sample) -> dict[str, Start]:
        """For every parameter that can be left out. Each has the batch axes of the sample, or none."""
        return {}

    def _rival_starts(self, sample: Sample) -> dict[str, np.ndarray]:
        """Where several maxima are usual: other values, along an axis after those of the batch."""
        return {}

    def _check_fit(self, steps: int, observed: np.ndarray, free: int) -> None:
        """Refuse to fit so many entries to series of so many steps, of which these are observed."""

    def _seasons(self) -> dict[str, float]:
        """The period of each part that has one, in steps."""
        return {}

    def _check_length(self, steps: int) -> None:
        """Refuse whole series that are too short to tell anything."""

    def _check_complete(self, prefix: str = "") -> None:
        check_given([prefix + name for name in self._left_out()])

    def _with_stand_ins(self) -> Self:
        """A complete model of the same outline."""
        if not self._left_out():
            return self
        inputs = np.zeros((1, self._input_dim or 1))
        starts = self._starts(Sample(np.full((1, present(self.observation_dim)), np.nan), inputs))
        return self.replace({name: starts[name].value for name in self._left_out()})

    @in_own_type
    def to_linear(self, inputs: ArrayLike | None = None) -> LinearGaussian:
        """The same model as matrices. Any `inputs` become time-varying ones."""
        u = read_inputs(inputs, self._input_dim, None)
        steps = steps_covered(self, u) or 1
        return compiled_map(_as_linear, first_steps(self, steps), Series.blank((), steps, u))

    def to_pairwise(self, timing: Timing = "aligned", inputs: ArrayLike | None = None) -> Pairwise:
        """The pairwise model of the same law. No state may be diffuse."""
        return self.to_linear(inputs).to_pairwise(timing)

    @property
    def state_dim(self) -> int:
        """The number of entries of x."""
        return len(outline_of(self).diffuse)

    @property
    def _diffuse_states(self) -> tuple[int, ...]:
        return tuple(i for i, flag in enumerate(outline_of(self).diffuse) if flag)

    def _prior(self) -> Gaussian:
        return at_time(self, 0)._at_one_step(None, False)._prior()

    def _system(self, u: Float[Array, " nu"] | None) -> System:
        return self._at_one_step(u, False)._system(None)

    def _at_one_step(self, u: Float[Array, " nu"] | None, structured: bool) -> Expanded:
        self._check_complete()
        matrices = self._matrices(u)
        dtype = checks.type_of(self)
        fields = {
            name: x.dense(dtype) if isinstance(x, Patched) else x
            for name, x in matrices._asdict().items()
        }
        structure = Outline.of(matrices).structure if structured else Structure()
        return unchecked(Expanded, **dict.fromkeys(_LINEAR_FIELDS) | fields, structure=structure)

    def _expanded(self, inputs: Float[Array, "T nu"] | None, structured: bool) -> Expanded:
        """Of one series. Only the matrices that depend on the step are `TimeVarying`."""
        steps = (varying_values(self), inputs)
        if not jax.tree.leaves(steps):
            return self._at_one_step(None, structured)

        def one(step: tuple[list[Array], Array | None]) -> Expanded:
            return with_step(self, step[0])._at_one_step(step[1], structured)

        first = jax.tree.map(lambda x: x[0], steps)
        traced, shapes = jax.make_jaxpr(one, return_shape=True)(first)
        program, layout = Program.of(traced), jax.tree.structure(shapes)
        depends = vars(layout.unflatten(_depends_on_inputs(program)))
        names = [
            name for name, x in depends.items() if x is True and not name.startswith("initial")
        ]

        def again(step: PyTree) -> Expanded:
            return layout.unflatten(program(*jax.tree.leaves(step)))

        def varying(step: PyTree) -> dict[str, TimeVarying]:
            now = again(step)
            return {name: TimeVarying(getattr(now, name)) for name in names}

        return changed(again(first), **lax.map(jax.checkpoint(varying, prevent_cse=False), steps))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name in ("cross_cov", "stationary", "transition_input", "observation_input"):
                return None
            if name not in _LINEAR_FIELDS:
                raise AttributeError(f"a {type(self).__name__} has no attribute {name!r}")
            return (
                outline_of(self).diffuse if name == "diffuse" else getattr(self.to_linear(), name)
            )


@remembered
def outline_of(model: Described) -> Outline:
    whole = model._with_stand_ins()
    own = tuple(
        x.value.shape[x.time_axis + x.varying :] for x in leaves(whole) if eqx.is_array(x.value)
    )
    return _outline(split(whole, ()).layout, own)


@functools.lru_cache(256)
def _outline(layout: Layout, shapes: tuple[tuple[int, ...], ...]) -> Outline:
    found = []

    def trace(*arrays: Array) -> None:
        model = layout.fill(arrays, ())
        found.append(Outline.of(with_step(model, varying_values(model))._matrices(None)))

    with noting(None):
        jax.eval_shape(
            trace, *(jax.ShapeDtypeStruct(shape, checks.float_type()) for shape in shapes)
        )
    return found[0]


def _as_linear(model: Described, series: Series) -> LinearGaussian:
    fields = vars(model._expanded(series.inputs, False))
    return unchecked(LinearGaussian, **{name: fields[name] for name in _LINEAR_FIELDS})


def _depends_on_inputs(program: Program) -> list[bool]:
    """For each output."""
    reached = set(program.jaxpr.invars)
    for eqn in program.jaxpr.eqns:
        if any(isinstance(x, Var) and x in reached for x in eqn.invars):
            reached.update(eqn.outvars)
    return [isinstance(x, Var) and x in reached for x in program.jaxpr.outvars]


def described_parts(model: Model) -> dict[str, Described]:
    """The outermost ones, by what the names of their leaves start with."""
    found: dict[str, Described] = {}
    for prefix, part in parts(model):
        if isinstance(part, Described) and not prefix.startswith(tuple(found)):
            found[prefix] = part
    return found


def check_given(left_out: Sequence[str]) -> None:
    if left_out:
        raise ValueError(
            f"model leaves out {', '.join(left_out)}: give {'them' if left_out[1:] else 'it'}, or take "
            "the model of a fit, as in tm.fit(model, y).model"
        )
