"""What an inversion looks for: fields, constants and curves, and the one vector of variables that stands for all."""
