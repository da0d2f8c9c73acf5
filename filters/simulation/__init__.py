"""Phantoms, noise, and a simulated scanner."""
