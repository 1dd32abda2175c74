"""The degrees of freedom that a fit takes from the autocorrelations of its residuals."""

import math
import re

import numpy as np

from .._components.component import Additive
from .._discrete.hidden import HiddenMarkov
from .._generalized.model import Generalized
from .._linear.pairwise import JointModel
from .._linear.system import GaussianModel
from .._pytrees.parameters import leaves, parts
from .._runtime.batching import batch_shape
from .constraints import coordinate_count, listed
from .fitter import Problem
from .space import Fields

_NO_MEMORY = re.compile(r"(mean|offset|input|size|shape|dof)$|initial")


def fitted_lags(problem: Problem, per_series: bool) -> tuple[int, ...]:
    """The first lag that each parameter moves. Means, regressors and the common scale move none.

    That gives p + q for an ARMA model (Box and Pierce, 1970), and one less than the variances for a
    structural one (Harvey, 1989, §5.4). Series, or entries of y, that share parameters share the loss.
    """
    space = problem.space
    if isinstance(space, Fields):
        model, lags, has_scale = space.template, [], False
        own = {x.name: x for x in leaves(model)}
        owners = dict(parts(model))
        masks = space.masks_of_one()
        for name, kind, entries in space.choices:
            owner = owners.get(name[: name.rfind(".") + 1])
            if _NO_MEMORY.search(name) or (kind == "real" and "nu" in (own[name].axes or ())):
                continue
            has_scale |= kind in ("variance", "cov")
            period = math.ceil(getattr(owner, "_season_period", 0) or 1)
            if (own[name].axes or ("",))[0] in ("P", "Q"):
                lags += [period * (i + 1) for i in entries]
            else:
                lags += [1] * (int(np.tril(masks[name]).sum()) if kind == "cov" else len(entries))
    else:
        model, lags = space.model(space.start()), [1] * coordinate_count(space.constraints())
        has_scale = any(x.scales for x in listed(space.constraints()))
    sharing = problem.series.y.shape[-1] * (
        1 if per_series else math.prod(batch_shape(problem=problem))
    )
    lags = sorted(lags)[has_scale:]
    return tuple(lags[: min(round(len(lags) / sharing), _most(model))])


def _most(model: object) -> int:
    """The orders of the ARMA model that has the same autocorrelations."""
    model = model.linear_model if isinstance(model, Generalized) else model
    if isinstance(model, HiddenMarkov):
        order = next((x.value.shape[-3] for x in leaves(model) if "p" in (x.axes or ())), 0)
        return order + 2 * (model.chain.regime_count - 1)
    if isinstance(model, GaussianModel) and not isinstance(model, Additive):
        return 2 * (model._aux or model._state).stop + isinstance(model, JointModel)
    return 2**30
