"""Heat conduction: unknown materials and signals, and the nonlinear radiating body."""
