"""How a solid design is shown, whichever module draws it."""

from typing import Any

SIZE = (1200, 800)
BODY_COLOUR = "#5b8fd0"
EDGE_COLOUR = "#9aa0a8"
SPECULAR = 0.3
CAMERA_DIRECTION = (0.75, -1.0, 0.55)
# The share of the picture that the design space takes.
FILLED_SHARE = 0.88


def level(densities: Any, *, thin_walls: bool = False) -> float:
    """The density at which to draw the surface. It is lower for an early design, which has no cell at one half yet.

    A wall of one cell is only half as dense at its nodes, and needs a lower level to show without holes.
    """
    return min(0.4 if thin_walls else 0.5, 0.75 * float(densities.max()))
