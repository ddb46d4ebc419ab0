"""Sweeps on disk: CSV, NetCDF and Zarr."""
