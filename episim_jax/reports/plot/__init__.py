"""Plots in Matplotlib. Each takes an optional `ax`, draws on it, and returns it."""

from episim_jax.reports.figures import save_figure
from episim_jax.reports.plot.analysis import bifurcation, eigenvalues, sensitivity
from episim_jax.reports.plot.diagram import flow_diagram
from episim_jax.reports.plot.fits import fit, profile
from episim_jax.reports.plot.runs import phase_portrait, scenarios, trajectories
from episim_jax.reports.plot.sweeps import bands, parameter_map, prcc

__all__ = [
    "bands",
    "bifurcation",
    "eigenvalues",
    "fit",
    "flow_diagram",
    "parameter_map",
    "phase_portrait",
    "prcc",
    "profile",
    "save_figure",
    "scenarios",
    "sensitivity",
    "trajectories",
]
