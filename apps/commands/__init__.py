"""A short script for each subcommand."""
