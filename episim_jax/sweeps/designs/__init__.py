"""Which parameter sets a sweep runs."""
