"""Linear algebra with PETSc: matrices, multigrid and checked solves."""
