"""Kalman along one path of regimes, which is given or estimated without the states."""

from collections.abc import Sequence
from typing import Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.estimates import Decoded, Draw, Estimates, Pass, present
from .._contracts.method import (
    Decoder,
    Method,
    Sampler,
    Smoother,
    Verb,
    serves,
    smooth_series,
    take_step,
)
from .._contracts.model import Extent
from .._contracts.series import Observation, Series
from .._discrete.forward_backward import ForwardBackward
from .._discrete.hidden import HiddenMarkov
from .._discrete.statistics import along
from .._linear.method import PairMoments
from .._pytrees import checks
from .._pytrees.parameters import Numbers, TimeVarying, changed, parameter, values_of
from .._pytrees.transfer import on_device
from .._runtime.user_code import invoke
from .._tables.arrays import check_lengths, read_inputs
from .arrival import Arrival, Mixture, Path
from .method import Seen, SwitchingMethod, first_path, only, sample_along, weigh
from .system import Along, JumpModel, entry


class KnownRegimes(SwitchingMethod[Path], Smoother):
    """The Kalman filter and smoother given the regimes: the best that any method could do.

    `regimes` holds integers, of shape `(*batch, T)`. In `tm.study` it may be left out, and is then
    the simulated path. `loglik` is that of y given the regimes.
    """

    regimes: Int[Array, "*batch T"] | None = parameter(kind="fixed", default=None)
    _lengths: tuple[int, ...] | None = eqx.field(static=True, default=None, repr=False)
    """Those of the members of a list, until they are checked against the data."""

    def __init__(self, regimes: Numbers | None = None) -> None:
        self.regimes, self._lengths = None, None
        if regimes is not None:
            is_list = isinstance(regimes, list | tuple) and all(
                checks.as_numbers("regimes", x).ndim for x in regimes
            )
            if is_list:
                # The data are not known yet, so nothing is needed of any member.
                given = read_inputs(regimes, 1, None, lambda: np.array(0), "regimes")
                values = present(given)[..., 0]
                self._lengths = tuple(map(len, cast(Sequence[Array], regimes)))
            else:
                values = checks.as_numbers("regimes", regimes)
            if values.ndim == 0 or (
                checks.is_concrete(values) and (np.asarray(values) % 1 != 0).any()
            ):
                raise ValueError("regimes must be integers of shape (*batch, T)")
            self.regimes = cast(Array, TimeVarying(on_device(values, jnp.int32)))

    @property
    def _path(self) -> Array:
        return values_of(present(self.regimes))

    def _prepare(self, model: JumpModel, extent: Extent) -> tuple[Self, JumpModel]:
        if self.regimes is None:
            raise ValueError("regimes are required: KnownRegimes() without them is for tm.study")
        if checks.is_concrete(self.regimes):
            values = np.asarray(self._path)
            if (bad := (values < 0) | (values >= model.regime_count)).any():
                raise ValueError(
                    f"regimes must lie between 0 and {model.regime_count - 1}, "
                    f"but hold {values[bad][0]}{checks.first_index(bad)}"
                )
        model = model._with_plain_chain()
        if self._lengths is None:
            return self, model
        if extent.needs is not None:
            check_lengths("regimes", np.array(self._lengths), extent.needs())
        return changed(self, _lengths=None), model

    def _begin(self, mixture: Mixture, key: PRNGKeyArray | None) -> Path:
        return first_path(mixture)

    def _log_transition(self, own: Path, arrival: Arrival) -> Float[Array, "K K"]:
        certain = only(Path(own.state, self._path), len(arrival.log_transition))
        return jnp.broadcast_to(certain.log_weights, arrival.log_transition.shape)

    def _advance(self, own: Path, arrival: Arrival, y: Observation) -> tuple[Path, Seen]:
        regime, count = self._path, len(arrival.log_transition)
        state, loglik = arrival.follow(own, regime, y)
        path = Path(state, regime)
        loglik = jnp.where((regime >= 0) & (regime < count), loglik, jnp.nan)
        return path, Seen(only(path, count), loglik, Estimates())

    def _smooth(self, model: JumpModel, series: Series) -> Pass[PairMoments]:
        probs, pairs = along(self._path, model.regime_count, series.y.dtype)
        steps, outcome = smooth_series(self._linear, Along.of(model, self._path, series.y), series)
        steps |= Estimates(regime_probs=probs, pair_probs=pairs)
        return Pass(steps, outcome._replace(ok=outcome.ok & probs.any(axis=1).all()))

    def _sample(self, model: JumpModel, series: Series) -> Draw:
        return sample_along(self._linear, model, series, self._path, jnp.array(True))

    def _decode(self, model: JumpModel, series: Series) -> Decoded:
        return Decoded(self._path, self._filter(model, series).outcome.ok)


class RegimesFirst(SwitchingMethod[tuple[Path, PyTree]], Smoother):
    """Estimate the regimes with a hidden chain that ignores the states, then run Kalman along them.

    This is §4.6 of Abbassi (2012). `model.hidden_markov()` derives such a chain, with independent
    or long-memory noise. `regime_probs` are the chain's; `loglik` is that of the predictions from
    the estimated path, weighted by the chain. With `method=tm.Adaptive()` the chain is estimated as
    the data arrive: the partly unsupervised filter.
    """

    hidden_markov: HiddenMarkov
    method: Method = eqx.field(default_factory=ForwardBackward)

    @property
    def random(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.method.random

    def __check_init__(self) -> None:
        if not isinstance(self.hidden_markov, HiddenMarkov):
            raise TypeError(
                "hidden_markov must be a tm.HiddenMarkov, such as model.hidden_markov()"
            )

    def _prepare(self, model: JumpModel, extent: Extent) -> tuple[Self, JumpModel]:
        given = (
            self.hidden_markov.chain.regime_count,
            self.hidden_markov.observation_dim or model.observation_dim,
        )
        if given != (needed := (model.regime_count, model.observation_dim)):
            raise ValueError(
                f"hidden_markov has (regimes, observed entries) = {given}, but the model {needed}"
            )
        method, chain = self.method._prepare(self.hidden_markov._sized(extent), extent)
        return changed(self, hidden_markov=chain, method=method), model._with_plain_chain()

    def _begin(self, mixture: Mixture, key: PRNGKeyArray | None) -> tuple[Path, PyTree]:
        return first_path(mixture), invoke(self.method.init, self.hidden_markov, key)

    def _log_transition(self, own: tuple[Path, PyTree], arrival: Arrival) -> Float[Array, "K K"]:
        logs, axes = own[1][0].logs(), self.hidden_markov._axes
        logs = logs if axes.is_plain else axes.log_marginal(logs)
        return jnp.broadcast_to(logs, arrival.log_transition.shape)

    def _advance(
        self, own: tuple[Path, PyTree], arrival: Arrival, y: Observation
    ) -> tuple[tuple[Path, PyTree], Seen]:
        chain, fields = take_step(self.method, self.hidden_markov, own[1], y)
        states, evidence = arrival.fork(own[0], y)
        regime = jnp.argmax(present(fields.regime_probs)).astype(jnp.int32)
        path = Path(entry(states, regime), regime)
        loglik = weigh(arrival.log_transition[0], evidence)[1]
        shown = Estimates.of(
            {name: fields.named().get(name) for name in ("regime_probs", "params")}
        )
        return (path, chain), Seen(only(path, len(evidence)), loglik, shown)

    def _smooth(self, model: JumpModel, series: Series) -> Pass[PairMoments]:
        chain = smooth_series(self._able("smooth"), self.hidden_markov, series).steps
        path = jnp.argmax(present(chain.regime_probs), axis=1).astype(jnp.int32)
        steps, outcome = smooth_series(self._linear, Along.of(model, path, series.y), series)
        filtered = self._filter(model, series)
        steps |= Estimates(regime_probs=chain.regime_probs, pair_probs=chain.pair_probs)
        outcome = filtered.outcome._replace(ok=filtered.outcome.ok & outcome.ok)
        return Pass(steps | filtered.steps.predictions(), outcome)

    def _sample(self, model: JumpModel, series: Series) -> Draw:
        sampler = cast(Sampler, self._able("sample"))
        chain = sampler._sample(self.hidden_markov, changed(series, key=series.spare_key(1)))
        return sample_along(self._linear, model, series, present(chain.paths.regimes), chain.ok)

    def _decode(self, model: JumpModel, series: Series) -> Decoded:
        return cast(Decoder, self._able("decode"))._decode(self.hidden_markov, series)

    def _able(self, verb: Verb) -> Method:
        if not serves(type(self.method), self.hidden_markov, verb):
            raise ValueError(f"method {type(self.method).__name__} of RegimesFirst cannot {verb}")
        return self.method
