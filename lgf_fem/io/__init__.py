"""Users' files in, and surfaces out, as plain arrays. Nothing here needs MPI or DOLFINx."""
