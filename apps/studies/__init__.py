"""The pages and figures of the commands that study more than one reconstruction."""
