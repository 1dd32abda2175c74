"""Markov chains on finitely many regimes, hidden or not, and the forward-backward recursions."""

from . import statistics as statistics  # registers the family's closed-form estimate
