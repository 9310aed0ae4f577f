"""What the residuals would be without the errors of the mesh and the time step, by Richardson's extrapolation."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Protocol

from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.fitting import Fitting
from lgf_fem.problems.inverse.marching import Simulator
from lgf_fem.problems.inverse.unknowns.joint import Values

# An error is small if it moves no estimate by more than this many standard errors.
SMALL = 0.3
# To decide that, a noise that is not stated counts as at least this share of the readings' spread.
LEAST_NOISE = 1e-3


class Refinable(Protocol):
    """On level n, the cells' edges and the time step are halved n times."""

    def on_level(self, level: int, values: Values | None) -> tuple[Simulator, Values]:
        """A march of second order in space and time, and the values for it. None stands for the study's true ones."""

    def affords(self, level: int) -> bool: ...


@dataclass(frozen=True)
class Extrapolation:
    residuals: Array
    # An estimate of the error that is left in them, on the large side.
    error: Array
    level: int


def extrapolate(
    model: Refinable, fitting: Fitting, values: Values | None, is_small: Callable[[Array, Array], bool]
) -> Extrapolation:
    """Go to finer levels until the error that is left beside the residuals `is_small`, or the next costs too much."""
    coarse, earlier = fitting.residuals_of(*model.on_level(0, values)), None
    for level in count(1):
        fine = fitting.residuals_of(*model.on_level(level, values))
        best = fine + (fine - coarse) / 3
        # Two extrapolations differ by the error of the later one, or more, at any order of convergence from 1 up.
        error = best - (fine if earlier is None else earlier)
        if is_small(best, error) or not model.affords(level + 1):
            break
        coarse, earlier = fine, best
    return Extrapolation(best, error, level)
