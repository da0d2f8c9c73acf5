"""What every iterative method fits: the data, the operator and the weights."""
