"""Models that only predict y, whose form differs from series to series, and the searches that choose it."""
