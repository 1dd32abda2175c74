"""How a step is entered, and what one branch of regimes makes of its observation."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._contracts.estimates import present
from .._contracts.series import Observation
from .._numerics.algebra import safe_log, tolerance
from .._numerics.control import each, rarely
from .._numerics.gaussian import Affine, Gaussian, collapse, invert, log_density, predict, update
from .._pytrees.checks import AnyArray
from . import flat
from .recurrence import tilted
from .system import JumpModel, entry

Out = TypeVar("Out")
Tree = TypeVar("Tree")


class Mixture(NamedTuple):
    """One Gaussian for each regime."""

    parts: Gaussian
    log_weights: Float[Array, " K"]

    def overall(self) -> Gaussian:
        return collapse(jnp.exp(self.log_weights), self.parts)


class Path(NamedTuple):
    """The Gaussian of one path of regimes, and the last state of its chain."""

    state: Gaussian
    regime: Int[Array, ""]


class Arrival(NamedTuple):
    """Tables (I, K) of moves and measures, and the log-transition between the S states of the chain.

    The first step is entered by a move that forgets the state and draws from the initial law.

    Attributes:
        columns: after a diffuse start, the directions that the last step left flat.
        tilt: with recurrence, how each Gaussian changes given the regime that follows it.
        regimes: the regime of each state, unless they are the same.
    """

    moves: Affine
    log_transition: Float[Array, "S S"]
    measures: Affine | None = None
    columns: Float[Array, "n k"] | None = None
    tilt: Gaussian | None = None
    regimes: Int[AnyArray, " S"] | None = None

    @staticmethod
    def first(model: JumpModel) -> "Arrival":
        priors, count, diffuse = model._priors(), model._axes.size, list(model._diffuse_states)
        identity = jnp.eye(priors.mean.shape[1], dtype=priors.mean.dtype)
        columns = identity[:, diffuse] if diffuse else None
        matrix = 0 * priors.cov if columns is None else 0 * priors.cov + columns @ columns.T
        moves = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (model._lines, *x.shape)), Affine(matrix, *priors)
        )
        tilt = (
            None
            if model.recurrence is None
            else jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), priors)
        )
        return Arrival(
            moves, jnp.tile(safe_log(model.chain._first()), (count, 1)), None, columns, tilt
        )

    @staticmethod
    def after(
        model: JumpModel, mixture: Mixture, y: Observation, columns: Array | None
    ) -> "Arrival":
        """Into the next step."""
        moves = model._after(y)._systems(y.input).move
        if model.recurrence is None:
            return Arrival(moves, safe_log(model._transition(y)), None, columns)
        transition, tilt = tilted(model._transition_given, mixture.parts)
        return Arrival(moves, safe_log(transition), None, columns, tilt)

    def of(self, model: JumpModel) -> "Arrival":
        """With the `regimes`, which a belief does not carry."""
        axes = model._axes
        return self if axes.is_plain else self._replace(regimes=axes.regime(np.arange(axes.size)))

    def regime(self, state: Int[Array, ""]) -> Int[Array, ""]:
        return state if self.regimes is None else jnp.asarray(self.regimes)[state]

    def by_state(self, tree: Tree, axis: int = 0) -> Tree:
        """From an entry for each regime, along this axis."""
        if self.regimes is None:
            return tree
        return jax.tree.map(lambda x: jnp.take(x, present(self.regimes), axis), tree)

    def follow(self, path: Path, state: Int[Array, ""], y: Observation) -> tuple[Gaussian, Array]:
        """The path extended by one state, and the log-density of y on it."""
        laws = entry(
            (self.moves, present(self.measures)), self.regime(path.regime), self.regime(state)
        )
        return self.observe(path.state, *laws, y=y)

    def fork(self, path: Path, y: Observation) -> tuple[Gaussian, Array]:
        """The path extended by each state."""
        laws = entry((self.moves, present(self.measures)), self.regime(path.regime))
        return self.by_state(
            each(lambda move, measure: self.observe(path.state, move, measure, y))(*laws)
        )

    def over_pairs(self, fn: Callable[..., Out], parts: Gaussian) -> Out:
        """`fn(parts[i], move, measure)` for each pair (i, j) of states."""
        laws, axis = (self.moves, self.measures), None if len(self.moves.cov) == 1 else 0
        laws = jax.tree.map(lambda x: x[0], laws) if axis is None else self.by_state(laws)
        if self.tilt is not None:
            parts = jax.tree.map(lambda x, change: x[:, None] + change, parts, self.tilt)
            return each(each(fn), (0, axis, axis))(parts, *laws)
        return self.by_state(each(each(fn, (None, 0, 0)), (0, axis, axis))(parts, *laws), 1)

    def observe(
        self, state: Gaussian, move: Affine, measure: Affine, y: Observation
    ) -> tuple[Gaussian, Array]:
        return self.measure(predict(state, move), move, measure, y)

    def measure(
        self, moved: Gaussian, move: Affine, measure: Affine, y: Observation
    ) -> tuple[Gaussian, Array]:
        """The posterior and the log-density of y."""
        posterior, innovation = update(moved, measure, y.value, y.observed, move)
        usual, columns = (posterior, log_density(innovation)), self.columns
        if columns is None:
            return usual
        return rarely(
            columns.any(),
            lambda: flat.condition(
                moved, flat.through(move.matrix, columns), measure, y.observed
            ).given(y.value),
            usual,
        )

    def remaining(self, moved: Gaussian, y: Observation) -> tuple[Array, Bool[Array, ""]]:
        """The columns that y leaves flat, and whether all the regimes agree on them."""
        columns = present(self.columns)

        def one(move: Affine, measure: Affine) -> Array:
            still_flat = flat.through(move.matrix, columns)
            return flat.condition(moved, still_flat, measure, y.observed).columns

        def of_all() -> tuple[Array, Array]:
            bases = each(each(one))(self.moves, self.measures)
            projections = bases @ bases.mT
            agrees = (abs(projections - projections[0, 0]) < tolerance(columns) ** 0.5).all()
            return bases[0, 0], agrees

        return rarely(columns.any(), of_all, (columns, jnp.array(True)))

    def back(self, state: Gaussian, move: Affine) -> Affine:
        """The law of the state that a move left, given the one that it reached."""
        usual, columns = invert(state, move), self.columns
        if columns is None:
            return usual
        everything = jnp.ones(len(columns), bool)
        return rarely(
            columns.any(), lambda: flat.condition(state, columns, move, everything).kernel, usual
        )
