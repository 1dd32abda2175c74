"""Starting values for a hidden chain of Gaussian regressions, from a search among many.

It runs on the host in float64: its batches change size as starts drop out, and compiling each size
would take longer than the search.
"""
