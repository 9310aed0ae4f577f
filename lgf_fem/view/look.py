"""How a solid design is shown, whichever module draws it."""

from typing import Any

SIZE = (1200, 800)
BODY, OUTLINE, SPECULAR = "#5b8fd0", "#9aa0a8", 0.3
# The direction in which the camera stands, and the share of the picture that the design space takes.
FROM, FILLED = (0.75, -1.0, 0.55), 0.88


def level(densities: Any, *, thin_walls: bool = False) -> float:
    """An early design has no cell at one half yet; its densest part stands in.

    A wall of one cell is only half as dense at its nodes, and needs a lower level to show without holes.
    """
    return min(0.4 if thin_walls else 0.5, 0.75 * float(densities.max()))
