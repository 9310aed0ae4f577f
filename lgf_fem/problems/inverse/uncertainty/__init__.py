"""The verdict on a fit: error bars for its unknowns, and whatever should make a user doubt them."""
