"""The fast path on a CPU: a traced function, run on blocks of series that stay in the cache."""
