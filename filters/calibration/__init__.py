"""Estimates of the noise, the levels and the weights, made by running solvers."""
