"""Vibration and linear buckling of a solid part. `search.lowest_modes` is the way in."""
