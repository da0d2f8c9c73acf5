"""Searches that use noise to leave local minima (Wang 2016, chapter 5)."""
