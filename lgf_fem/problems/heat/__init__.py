"""Heat conduction: an unknown conductivity, and the nonlinear radiating body."""
