"""The results folder: one writer a file."""
