"""Filtered back projection, on arrays."""
