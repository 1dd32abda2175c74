"""Filter, smooth and fit thousands of time series at once, with hidden, pairwise and triplet models."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # JAX takes a second to import, so it waits for the first use: `trimarkov --help` needs none.

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            with importlib.import_module("._io.collector", __name__).without_collection():
                api = importlib.import_module("._api", __name__)
            globals().update({public: getattr(api, public) for public in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
