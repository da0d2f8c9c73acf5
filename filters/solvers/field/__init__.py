"""Sampling the volumes that could have given the projections."""
