"""Settings found from the data alone."""
