"""Checking a scan against its own data, before the long work."""
