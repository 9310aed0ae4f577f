"""What the problems share of DOLFINx: the distributed mesh, regions, assembly and pyadjoint blocks."""
