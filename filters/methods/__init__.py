"""The public reconstruction filters: each calibrates what was not given, then solves."""
