"""The base optimizers, one method a file."""
