"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

They need Matplotlib. `series` picks one series of a batch, by its id or by its number in row-major
order. The time axis is that of the panel or the frame that was filtered, or `time`, or the steps.
"""

from ._others import diagnostics, field, particles, study
from ._series import components, estimate, forecast, path, regimes

__all__ = [
    "components",
    "diagnostics",
    "estimate",
    "field",
    "forecast",
    "particles",
    "path",
    "regimes",
    "study",
]
