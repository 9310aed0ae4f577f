"""Topology optimization of a model that the user has taped with dolfinx-adjoint."""
