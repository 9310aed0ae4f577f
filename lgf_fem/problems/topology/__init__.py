"""Topology optimization by the density method, for stiffness, heat conduction and mechanisms."""
