"""Counts, proportions and heavy tails on a linear state."""

from . import particles as particles  # registers the family's dynamics
