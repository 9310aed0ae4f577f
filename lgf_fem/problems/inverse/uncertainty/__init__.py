"""The verdict on a fit: error bars for its unknowns, and warnings where those may not hold."""
