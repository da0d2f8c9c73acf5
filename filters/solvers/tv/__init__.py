"""Total variation by linearised ADMM, and the pilot reconstructions made with it."""
