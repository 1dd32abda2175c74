"""Whether a transformation is tracing the caller. JAX calls both of these names unstable."""

from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state

with eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_outermost() -> bool:
    return get_opaque_trace_state() == _NO_TRACE
