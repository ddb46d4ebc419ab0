"""Runs parameter sets on the cores, the devices or a cluster."""
