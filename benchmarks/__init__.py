"""Benchmarks beside peer tools. Run them all with `python -m benchmarks`."""
