"""The assembled engine: any DOLFINx mesh, its regions, and matrices that PETSc solves."""
