"""R0, equilibria, stability, sensitivity, bifurcation and closed forms."""
