"""Warnings that point at the user's own line."""

import inspect
import warnings

_PACKAGE = __name__.partition(".")[0]
_PASSED_OVER = (_PACKAGE, "jax", "equinox", "contextlib")


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
