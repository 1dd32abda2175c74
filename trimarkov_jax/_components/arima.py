"""Seasonal ARIMA. The state is that of Harvey's ARMA form, and then the values that differencing needs."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.estimates import present
from .._linear.described import Start
from .._linear.sample import Sample, mean_of
from .._numerics import polynomials
from .._numerics.patched import Patched, block_diagonal
from .._pytrees import checks
from .._pytrees.parameters import Unchecked, array_of, parameter
from .arima_starts import regress_on_shocks, rival_coefficients, well_inside
from .block import Block
from .component import Component

_MAX_STATES = 2000


class ARIMA(Component):
    """ar(B) seasonal_ar(Bˢ) (w[t] - mean) = ma(B) seasonal_ma(Bˢ) e[t], for w = (1 - B)ᵈ (1 - Bˢ)ᴰ x.

    The signs are those of statsmodels and R: ar(B) = 1 - ar[0] B - ..., and ma(B) = 1 + ma[0] B + ....
    A fit keeps it stationary and invertible. The values before the first are diffuse, so the
    log-likelihood is that of the differenced series less (d + D s) log(2π) / 2.

    Args:
        order: (p, d, q).
        seasonal: (P, D, Q, s).
        ar: p coefficients.
        ma: q coefficients.
        seasonal_ar: P coefficients.
        seasonal_ma: Q coefficients.
        variance: that of e.
        mean: that of w; after one difference, the drift.
        constant: there is a `mean`, which is left out.
    """

    order: tuple[int, int, int] = eqx.field(static=True)
    seasonal: tuple[int, int, int, int] | None = eqx.field(static=True, default=None)
    _: dataclasses.KW_ONLY
    ar: Float[Array, "*batch p"] | Unchecked = parameter("p", kind="autoregressive", default=None)
    ma: Float[Array, "*batch q"] | Unchecked = parameter("q", kind="moving-average", default=None)
    seasonal_ar: Float[Array, "*batch P"] | Unchecked = parameter(
        "P", kind="autoregressive", default=None
    )
    seasonal_ma: Float[Array, "*batch Q"] | Unchecked = parameter(
        "Q", kind="moving-average", default=None
    )
    variance: Float[Array, "*batch"] | Unchecked = parameter(kind="variance", default=None)
    mean: Float[Array, "*batch"] | Unchecked = parameter(default=None)
    constant: bool = eqx.field(static=True, default=False)

    def __post_init__(self) -> None:
        self.order = cast(tuple[int, int, int], _as_orders("order", self.order, "p, d, q"))
        if self.seasonal is not None:
            *own, period = given = _as_orders("seasonal", self.seasonal, "P, D, Q, s")
            if any(own) and period < 2:
                raise ValueError(
                    f"seasonal must end with a period of at least 2 steps, not {period}"
                )
            self.seasonal = cast(tuple[int, int, int, int], given) if any(own) else None
        if (size := self._longest_lag + sum(self._lags)) > _MAX_STATES:
            raise ValueError(
                f"order and seasonal would take {size:,} states, over the limit of {_MAX_STATES:,}"
            )
        self.constant = checks.as_flag("constant", self.constant) or self.mean is not None
        Component.__post_init__(self)
        for name, count in self._counts.items():
            if (
                getattr(self, name) is not None
                and (given := array_of(self, name).shape[-1]) != count
            ):
                raise ValueError(
                    f"{name} must have {count} coefficients for these orders, not {given}"
                )

    def block(self, u: Array | None) -> Block:
        (ar, ma), variance = self._polynomials(), present(self.variance)
        size, lags = max(len(ar), len(ma)), -self._differencing[1:]
        read = np.concatenate([np.eye(size)[0], lags])
        shifts = [Patched(np.eye(size, k=1)), Patched(np.eye(len(lags), k=-1))]
        transition = block_diagonal(shifts).known
        transition[: len(ar), 0], transition[size : size + 1] = np.nan, read
        rest = Patched(np.zeros((len(lags), len(lags))))
        shocks = [Patched.of(variance * ma[:, None] * ma), Patched(np.zeros((size - len(ma),) * 2))]
        first = Patched.of(variance * polynomials.state_covariance(ar, ma))
        drift = None
        if self.mean is not None and len(lags):
            drift = Patched(np.where(np.arange(len(read)) == size, np.nan, 0), (self.mean[None],))
        return Block(
            Patched(transition, (ar,)),
            block_diagonal([*shocks, rest]),
            read,
            diffuse=(False,) * size + (True,) * len(lags),
            initial_cov=block_diagonal([first, rest]),
            transition_offset=drift,
            observation_offset=self.mean,
        )

    def _polynomials(self) -> tuple[Float[Array, " p"], Float[Array, " q+1"]]:
        """With the seasons multiplied in: the coefficients of the past values, and of the shocks."""

        def whole(name: str, sign: int) -> Array:
            own = (getattr(self, prefix + name) for prefix in ("", "seasonal_"))
            one = jnp.ones(1, present(self.variance).dtype)
            plain, seasonal = (one if x is None else polynomials.with_one(sign * x) for x in own)
            return polynomials.product(plain, seasonal, self._season[3])

        return -whole("ar", -1)[1:], whole("ma", 1)

    @property
    def _differencing(self) -> np.ndarray:
        """The polynomial that gives w, from the constant term up."""
        factors = (np.r_[1, np.zeros(lag - 1), -1] for lag in self._lags)
        return functools.reduce(np.convolve, factors, np.ones(1))

    @property
    def _season(self) -> tuple[int, int, int, int]:
        return self.seasonal or (0, 0, 0, 1)

    @property
    def _counts(self) -> dict[str, int]:
        (p, _, q), (seasonal_p, _, seasonal_q, _) = self.order, self._season
        return {"ar": p, "ma": q, "seasonal_ar": seasonal_p, "seasonal_ma": seasonal_q}

    @property
    def _unused(self) -> tuple[str, ...]:
        return (
            *(name for name, count in self._counts.items() if not count),
            *["mean"] * (not self.constant),
        )

    @property
    def _lags(self) -> tuple[int, ...]:
        return (1,) * self.order[1] + self._season[3:] * self._season[1]

    @property
    def _longest_lag(self) -> int:
        return max(self.order[i] + self._season[i] * self._season[3] for i in (0, 2))

    @property
    def _season_period(self) -> float:
        return self.seasonal[3] if self.seasonal else 0

    @property
    def _longest_period(self) -> float:
        return self._season[3] if self._season[1] else 0

    @property
    def _has_mean(self) -> bool:
        return self.constant

    @property
    def _has_rivals(self) -> bool:
        return bool(self._mixed_orders)

    @property
    def _mixed_orders(self) -> dict[str, tuple[int, int]]:
        """Those of the plain and of the seasonal part, where it has both kinds of lags."""
        orders = {"": self.order[::2], "seasonal_": self._season[:3:2]}
        return {prefix: (p, q) for prefix, (p, q) in orders.items() if p and q}

    def _rivals(self, sample: Sample) -> dict[str, np.ndarray]:
        w, found = sample.differenced(sample.y)[..., 0], {}
        for prefix, orders in self._mixed_orders.items():
            own = w[..., :: self._season[3]] if prefix else w
            found[f"{prefix}ar"], found[f"{prefix}ma"] = rival_coefficients(own, *orders)
        return found

    def _start(self, sample: Sample) -> tuple[dict[str, Start], Sample]:
        """From Hannan and Rissanen's regression, unless another component takes the differences."""
        variance = sample.variance[..., 0]
        w = sample._replace(lags=self._lags).differenced(sample.y)
        lags = {
            name: np.arange(1, n + 1) * (self._season[3] if "seasonal" in name else 1)
            for name, n in self._counts.items()
            if n
        }
        if sample.lags == self._lags:
            found, share = regress_on_shocks(w[..., 0], lags)
        else:
            found, share = {name: 0.5 * (x == 1) * (name == "ar") for name, x in lags.items()}, 0.25
        starts = {
            name: Start(well_inside(x, 1 if name.endswith("ar") else -1))
            for name, x in found.items()
        }
        mean = Start(mean_of(w)[..., 0], np.sqrt(variance))
        return starts | {"variance": Start(share * variance), "mean": mean}, sample


def _as_orders(name: str, given: object, letters: str) -> tuple[int, ...]:
    if not isinstance(given, Sequence | np.ndarray) or len(given) != len(letters.split(",")):
        raise ValueError(f"{name} must be ({letters}), not {given!r}")
    return tuple(checks.as_count(f"each entry of {name}", x, 0) for x in given)
