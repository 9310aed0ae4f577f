"""Linear elasticity and steady conduction on a density, with their supports and loads. The forms are in UFL."""
