"""Filters for sensors that also report outliers and clutter."""
