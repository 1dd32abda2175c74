"""Draws from the posterior of a model's parameters."""
