"""What a run needs of a model beyond its plain right-hand side."""
