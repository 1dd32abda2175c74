"""The best error that any filter could have."""

from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._contracts.model import Model
from .._contracts.series import Series
from .._pytrees import checks
from .._pytrees.parameters import changed, first_steps
from .._runtime.batching import vmap_batch
from .._runtime.compiled import Compiled
from .._switching.bound import bound, has_bound
from .._tables.arrays import Observations
from .._verbs.dispatch import check_model
from .._verbs.job import in_one_type
from .._verbs.simulation import blank_series


def cramer_rao(
    model: Model,
    key: PRNGKeyArray,
    steps: int,
    runs: int = 1000,
    *,
    inputs: Observations | None = None,
) -> Float[Array, "*batch T nx nx"]:
    """The posterior Cramér-Rao bound on the error covariance of any filter, at each step.

    Expectations are means over `runs` simulated trajectories. With additive noise the covariances
    may be singular. A `StateSpace` needs `sample_observation`, `log_transition` and `log_initial`.
    For nonlinear regimes it is that of a filter that is told them, over `runs / 4` paths of regimes.
    """
    if not has_bound(check_model(model)):
        raise ValueError(
            f"model: this {type(model).__name__} has no bound. It needs a flat, continuous state whose "
            "move has a density; a StateSpace needs sample_observation, log_transition and "
            "log_initial, and a Switching nonlinear regimes with additive noise"
        )
    series = changed(blank_series(model, steps, (), inputs), key=checks.as_key(key, "cramer_rao"))
    return _bound(model, series, checks.as_count("runs", runs))


@Compiled
def _bound(model: Model, series: Series, runs: int) -> Array:
    _, model, series = in_one_type(None, first_steps(model, series.steps), series)
    return vmap_batch(lambda model, series: bound(model, series, runs), model, series)
