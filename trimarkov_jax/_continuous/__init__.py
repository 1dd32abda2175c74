"""Linear models in continuous time, observed at any times."""
