"""How far a run has come: its stages, and how they are shown."""
