"""Many parameter sets at once: designs, summaries, global sensitivity, stores, clusters."""
