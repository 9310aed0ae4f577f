"""The matrix-free engine: a grid of equal bricks, spread over the ranks in blocks."""
