"""Linear Gaussian models, classical, pairwise and triplet, and their Kalman methods."""

from . import statistics as statistics  # registers the family's closed-form estimate
