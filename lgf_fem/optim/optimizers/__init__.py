"""The base optimizers, one update rule a file."""
