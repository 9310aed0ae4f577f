"""Measurements and signals from the files of loggers and recorders, as plain arrays on one axis of time."""
