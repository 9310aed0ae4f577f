"""Full waveform inversion for the slowness of a medium."""
