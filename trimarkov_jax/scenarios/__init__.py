"""Ready-made models from the literature."""

from .aircraft import clutter, outliers, radar
from .jumps import jump_pairwise, jump_variances, sign_flips
from .navigation import indoor_navigation, simulate_flight, simulate_walk, terrain_navigation
from .rotation import attitude
from .series import driven_linear, exponential_noise, range_and_bearing, stochastic_volatility
from .tracking import colour_tracking, simulate_video, track_before_detect
from .weather import lorenz96

__all__ = [
    "attitude",
    "clutter",
    "colour_tracking",
    "driven_linear",
    "exponential_noise",
    "indoor_navigation",
    "jump_pairwise",
    "jump_variances",
    "lorenz96",
    "outliers",
    "radar",
    "range_and_bearing",
    "sign_flips",
    "simulate_flight",
    "simulate_video",
    "simulate_walk",
    "stochastic_volatility",
    "terrain_navigation",
    "track_before_detect",
]
