"""What holds for every run: positivity, bounds and Lyapunov functions."""
