"""Callables, reduced functionals and torch parameters, seen as one kind of problem."""
