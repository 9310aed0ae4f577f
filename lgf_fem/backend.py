"""Loads the binary DOLFINx wheel, if that is how DOLFINx was installed.

Import this before `dolfinx` or `petsc4py`: the wheel's compiled modules need its MPI loaded first.
"""

from contextlib import suppress

with suppress(ModuleNotFoundError):
    import dolfinx_solver  # noqa: F401
