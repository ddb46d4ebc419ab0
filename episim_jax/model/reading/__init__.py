"""From the sections of a model to its checked structure and its numbers."""
