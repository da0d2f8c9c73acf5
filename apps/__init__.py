"""The `fewview` command: a thin shell over the library's workflow.

Each command imports the library inside its function, so that `--help` answers at once.
"""
