"""When an iterative solve may stop."""

from math import hypot

# A warm start that is already within the tolerance is still improved by this factor, so that the
# gradient follows small changes of the design.
REDUCTION = 0.1
# Errors are measured by multigrid, which cannot see those that differ across a thin slit or a hinge. So some
# solves go on to this share of their tolerance, if that is above the second number.
PROBE, PROBED_ABOVE = 1e-3, 2e-5
TIGHTENED = "Multigrid underrates its error on this part, so its tolerance was tightened."


def target_error(first_error: float, energy: float, tolerance: float) -> float:
    """In the energy norm. `energy` is that of the warm start, and 0 without one."""
    # A warm start and its error are orthogonal in energy, and add up to the solution. Without one, the
    # first error stands in for the solution, and may well overstate it.
    solution_norm = hypot(energy**0.5, first_error) if energy else REDUCTION * first_error
    allowed = tolerance * solution_norm
    improved = min(allowed, REDUCTION * first_error)
    # A start that is already far better than was asked for need not improve.
    return max(improved, 1e-3 * allowed)
