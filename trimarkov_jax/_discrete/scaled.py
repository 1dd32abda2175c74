"""A first attempt at smoothing a hidden chain: Rabiner's scaled recursions, with no branch.

What underflows in the forward pass is under the least normal number, and counts in proportion to the
backward variable. That is kept an upper bound, so while it stays moderate nothing of weight was lost.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._contracts.estimates import Estimates, Outcome, Pass, present
from .._contracts.series import Observation, Series, sweep
from .._engine import is_on_cpu
from .._numerics.summation import Total
from .._pytrees.parameters import at_time
from .forward_backward import ForwardBackward
from .hidden import DiscreteModel
from .kernels import PROBABILITIES, Countdown, Dense, Kernel
from .structured import for_states, pair_probs


class Scaled(ForwardBackward):
    """It gives the smoothed probabilities and the likelihood alone, and is not `ok` after underflow."""

    def _smooth(self, model: DiscreteModel, series: Series) -> Pass:
        zero = jnp.zeros((), series.y.dtype)
        start = (at_time(model, 0)._first(), Total(zero, zero))
        (last, loglik), stored = sweep(_onward, start, model, series)
        probs = present(model._marginals(last).regime_probs)
        end = _Message(
            jnp.ones_like(last), probs, _factors(jnp.zeros_like(last), jnp.zeros_like(probs))
        )
        message, steps = sweep(
            functools.partial(_back, series.steps), end, model, series, stored, reverse=True
        )
        bound = math.prod(x.sum() for x in message.largest)
        ok = (bound < _tiny(zero) ** -0.5) & jnp.isfinite(loglik.value)
        return Pass(steps, Outcome(ok, loglik.value))


class _Stored(NamedTuple):
    """`ending` is the filtered law at the label zero. `ratio` is each density over that of y."""

    filtered: Float[Array, " S"]
    ratio: Float[Array, " K"]
    ending: Float[Array, " K"]


class _Message(NamedTuple):
    """Of the next step: its smoothed law over the predicted one, and that of its regime."""

    gain: Float[Array, " S"]
    regime_probs: Float[Array, " K"]
    largest: tuple[Array, ...]
    """The most that each of the `_factors` has been."""


def _onward(
    model: DiscreteModel, carry: tuple[Array, Total], y: Observation, _: None
) -> tuple[tuple[Array, Total], _Stored]:
    (predicted, loglik), axes, (density, top) = carry, model._axes, _scaled(model, y)
    total = present(axes.marginals(predicted).regime_probs) @ density
    ratio = density * (1 / total)
    filtered = predicted * for_states(ratio, axes)
    following = _kernel(model, y).push(filtered, PROBABILITIES)
    stored = _Stored(filtered, ratio, filtered.reshape(axes.regimes, -1)[:, 0])
    return (following, loglik.add(top + jnp.log(total))), stored


def _back(
    steps: int, model: DiscreteModel, later: _Message, y: Observation, now: _Stored
) -> tuple[_Message, Estimates[None]]:
    axes, kernel, tiny = model._axes, _kernel(model, y), _tiny(later.gain)
    pulled, ratio = kernel.pull(later.gain), now.ratio
    out, is_precise = axes.marginals(now.filtered * pulled), pulled.dtype == jnp.float64
    if isinstance(kernel, Countdown) and is_precise:
        # From the flows between regimes (Guédon, 2003), so that only `aux_probs` needs every state stored.
        moves = now.ending[:, None] * kernel.transition * kernel.on_entering(later.gain)
        probs = later.regime_probs + (moves.sum(axis=1) - moves.sum(axis=0))
        out.regime_probs = probs * (ratio > 0)  # an impossible regime gets no rounding
    else:
        probs = present(out.regime_probs)
        slopes = jax.grad(lambda own: own.push(now.filtered, PROBABILITIES) @ later.gain)(kernel)
        moves = jax.tree.map(jnp.multiply, kernel, slopes).changes()
    out.pair_probs = moves if isinstance(kernel, Dense) else pair_probs(moves, probs)
    out = jax.tree.map(lambda x: jnp.where(x > tiny * steps, x, 0), out)  # less what the floors add
    if not is_precise:  # the sum stays one but for rounding, which adds up only in float32
        out = jax.tree.map(functools.partial(jnp.multiply, 1 / probs.sum()), out)
    largest = tuple(map(jnp.maximum, later.largest, _factors(pulled, ratio)))
    return _Message(for_states(ratio, axes) * pulled + tiny, probs, largest), out


def _factors(pulled: Float[Array, " S"], ratio: Float[Array, " K"]) -> tuple[Array, ...]:
    """The product of their sums bounds what any loss of the forward pass was multiplied by.

    Under `jax.vmap` a sum is a call of its own, so there it waits until after the loop.
    """
    return (pulled.sum() * ratio.sum(),) if is_on_cpu() else (pulled, ratio)


def _scaled(model: DiscreteModel, y: Observation) -> tuple[Float[Array, " K"], Float[Array, ""]]:
    """The densities over the largest, and its logarithm. Only an impossible y gives zero."""
    logs = model._observe(None, y).log_density
    top = lax.stop_gradient(logs.max())
    # Within a selection, the exponential is much slower on the CPU.
    return jnp.exp(logs - top) + _tiny(logs) * (logs != -jnp.inf), top


def _kernel(model: DiscreteModel, y: Observation) -> Kernel:
    kernel = model._kernel(y)
    return Dense(model._move(y)) if kernel is None else kernel


def _tiny(like: Array) -> float:
    return 4 * float(jnp.finfo(like.dtype).tiny)
