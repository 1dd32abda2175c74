"""Starting values from the data. Those of a hidden chain come from a search among many.

That runs on the host in float64: its batches change size as starts drop out, and compiling each size
would take longer than the search.
"""
