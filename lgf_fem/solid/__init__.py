"""The part that a design stands for, as a solid of second-order simplices, and what DOLFINx finds of it."""
