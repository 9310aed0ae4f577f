"""What the problems share of DOLFINx: meshes, regions, linear solvers and pyadjoint blocks."""
