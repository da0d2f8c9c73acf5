"""Reconstructing a volume in parts, within a memory budget, on one machine or many."""
