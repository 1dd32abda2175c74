"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ImportError(
            f'{purpose} needs {package}: run pip install {package}, or pip install ".[{extra}]" in '
            "a clone of trimarkov-jax"
        ) from error
