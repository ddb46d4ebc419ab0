"""The back end for ordinary models: one stepping loop, its methods and its adjoint."""
