"""The Deep Ritz method for linear elasticity."""
