"""What the residuals would be without the errors of the mesh and the time step, by Richardson's extrapolation."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.fitting import Fitting
from lgf_fem.problems.inverse.forward import ForwardModel
from lgf_fem.problems.inverse.unknowns.joint import Values

# An error is small if it moves no estimate by more than this many standard errors.
SMALL_MOVE = 0.3
# A noise that is not stated counts as at least this share of the readings' spread.
MIN_NOISE = 1e-3
# Facets that have moved out to the right volume still have too much area, and so show only part of their error.
FACET_MARGIN = 2.0


@dataclass(frozen=True)
class Extrapolation:
    residuals: Array
    # An estimate of the error that is left in them, on the large side.
    error: Array
    level: int
    # The residuals on level 0.
    unrefined: Array


def extrapolate(
    model: ForwardModel, fitting: Fitting, values: Values | None, is_small: Callable[[Array, Array], bool]
) -> Extrapolation:
    """Go to finer levels until the error that is left beside the residuals `is_small`, or the next costs too much."""
    unrefined = fitting.residuals_of(*model.on_level(0, values))
    coarse, earlier = unrefined, None
    for level in count(1):
        fine = fitting.residuals_of(*model.on_level(level, values))
        best = fine + (fine - coarse) / 3
        # Two extrapolations differ by the error of the later one, or more, at any order of convergence from 1 up.
        error = best - (fine if earlier is None else earlier)
        if is_small(best, error) or not model.affords(level + 1):
            break
        coarse, earlier = fine, best
    return Extrapolation(best, error, level, unrefined)


def faceting_error(model: ForwardModel, fitting: Fitting, values: Values, found: Extrapolation) -> Array:
    """How the residuals change if the facets give way to a smooth surface.

    Nothing is corrected for that, since the body may truly have those facets.
    """
    if (smooth := model.on_rounded(values)) is None:
        return np.zeros_like(found.unrefined)
    return FACET_MARGIN * (fitting.residuals_of(*smooth) - found.unrefined)
