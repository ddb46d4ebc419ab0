"""What can be asked of a run: series, counts of flows, and summaries."""
