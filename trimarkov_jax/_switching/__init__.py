"""Linear systems whose parameters jump with a hidden Markov chain. See Abbassi (2012), ch. 4 and 5."""

from . import dynamics as dynamics  # registers its sampler
from . import statistics as statistics  # registers the family's closed-form estimate
