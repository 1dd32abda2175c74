"""What the package asks of the tracing in JAX, by names that JAX calls unstable."""

from jax.core import eval_context
from jax.extend.core import Jaxpr, get_opaque_trace_state
from jax.interpreters.partial_eval import dce_jaxpr

with eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_outermost() -> bool:
    return get_opaque_trace_state() == _NO_TRACE


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """With the same arguments and outputs, but none of the work that the outputs do not need."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
