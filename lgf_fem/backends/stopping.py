"""When an iterative solve may stop, on either engine."""

from abc import ABC, abstractmethod
from math import hypot

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.ranks import Array

# A warm start that is already within the tolerance is still improved by this factor, so that the
# gradient follows small changes of the design.
REDUCTION = 0.1
# A probe solves to this share of the tolerance.
PROBE_FACTOR = 1e-3
# A tolerance that is this tight already is not probed.
MIN_PROBED_TOLERANCE = 2e-5


def target_error(first_error: float, energy: float, tolerance: float) -> float:
    """In the energy norm. `energy` is that of the warm start, and 0 without one."""
    # A warm start and its error are orthogonal in energy, and add up to the solution. Without one, the
    # first error stands in for the solution, and may well overstate it.
    solution_norm = hypot(energy**0.5, first_error) if energy else REDUCTION * first_error
    allowed = tolerance * solution_norm
    improved = min(allowed, REDUCTION * first_error) if energy else allowed
    # A start that is already far better than was asked for need not improve.
    return max(improved, 1e-3 * allowed)


class ProbedSolver(ABC):
    """Errors are estimated by multigrid, which cannot see those that differ across a thin slit or a hinge.

    So a solver probes now and then: it goes on to a far smaller error, which shows the true error of its answer.
    """

    mesh: Mesh
    tolerance: float
    # The true error may be this many times the tolerance.
    max_underestimate: float

    @abstractmethod
    def multiply(self, state: Array) -> Array: ...

    @abstractmethod
    def _solve_to(self, load: Array, guess: Array, tolerance: float) -> Array: ...

    def _set_tolerance(self, tolerance: float) -> None:
        self.tolerance = tolerance

    def _probe(self, load: Array, loose: Array) -> Array:
        """Returns the better answer. The tighter tolerance stays if the `loose` one was worse than it seemed."""
        asked, ranks = self.tolerance, self.mesh.ranks
        if asked <= MIN_PROBED_TOLERANCE:
            return loose
        tight = self._solve_to(load, loose, PROBE_FACTOR * asked)
        error = tight - loose
        if ranks.dot(error, self.multiply(error)) > (self.max_underestimate * asked) ** 2 * ranks.dot(load, tight):
            asked *= PROBE_FACTOR
            self.mesh.notes.info("Multigrid underrates its error on this part, so its tolerance was tightened.")
        self._set_tolerance(asked)
        return tight
