"""Bands and scores beyond the data."""
