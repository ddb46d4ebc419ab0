"""Solvers for models with a Caputo order, in time that grows linearly with the steps."""

from episim_jax.solvers.fractional.solve import choose_step, simulate_fractional

__all__ = ["choose_step", "simulate_fractional"]
