"""Optimization on plain vectors: the driver, its optimizers and the learned flow. Nothing here knows a mesh."""
