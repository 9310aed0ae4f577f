"""What heat and wave inversion share: an unknown field, sensors, measurements and the misfit."""
