"""Reconstruction of two-phase objects from a few X-ray projections."""
