"""Likelihoods, optimisers, uncertainty, posteriors and control."""
