"""Plots, the HTML report, and published figures beside computed ones."""
