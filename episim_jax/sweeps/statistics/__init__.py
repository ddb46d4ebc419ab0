"""Quantiles and sensitivity indices over a sweep's samples."""
