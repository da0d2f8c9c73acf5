"""Flags: their types, the groups that commands share, and their spelling in messages."""
