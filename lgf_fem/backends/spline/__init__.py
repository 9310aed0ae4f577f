"""The engine of the shape stage: quadratic B-splines on the cells that a level set cuts (the finite cell method)."""
