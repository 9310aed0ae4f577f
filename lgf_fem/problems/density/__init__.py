"""From the variables to physical densities: the start, filters and projection."""
