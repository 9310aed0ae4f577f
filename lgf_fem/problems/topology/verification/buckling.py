"""Linear buckling: the least positive factor at which  K - factor A  is singular.

A is the softening by the stress and by pressures that follow the surface. The factor is the inverse of the largest
eigenvalue of  A x = m K x.  Members in tension give negative eigenvalues, which can be so much larger that the search
does not converge. Then it is shifted: while  K - shift A  is positive definite, no factor lies below the shift.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.engine.forms import constant
from lgf_fem.problems.topology.verification.eigenvalues import Eigenpair, NotConverged, largest
from lgf_fem.problems.topology.verification.families import Family
from lgf_fem.problems.topology.verification.system import System, assemble, times

# The restarts of a search without a shift. They cost about as much as a few more factorizations would.
PLAIN_RESTARTS = 10
SHIFTED_RESTARTS = 100
# Each shift is the one before over this.
SHIFT_STEP = 8.0
MOST_SHIFTS = 16
# The loads neither drive nor resist a rigid motion that gains less than this share of the integral of the stress.
NEUTRAL = 1e-3
# The symmetric part of a pressure's stiffness gives a lower bound. Beyond this many times that, a part may flutter
# before it buckles, which statics cannot show, so the bound stands.
FLUTTER = 2.0


class Buckling:
    """Of one family, under the case whose state is set. In its eigenpairs, the value is the factor."""

    def __init__(self, family: Family, system: System, case: str) -> None:
        """`system` is the family's stiffness, without any of its free motions."""
        self.family, self.system, self.part = family, system, system.part
        self.softening, self.skew = -family.kinematics.stress_stiffness(), None
        if (of_pressures := family.kinematics.load_stiffness(case)) is not None:
            self.softening, self.skew = self.softening - of_pressures[0], -of_pressures[1]

    def lowest(self, ceiling: float, stress_integral: float) -> Eigenpair | None:
        """None only if it is proved that there is no factor up to `ceiling`."""
        matrix = assemble(self.part, self.softening, "baij")
        try:
            soften = partial(times, matrix)
            found = self._of_symmetric_part(soften, ceiling, stress_integral)
            if found is not None and found.value > 0 and self.skew is not None:
                return self._of_whole(soften, found)
            return found
        finally:
            matrix.destroy()

    def _of_symmetric_part(
        self, soften: Callable[[Array], Array], ceiling: float, stress_integral: float
    ) -> Eigenpair | None:
        gains, motions = self._rigid_gains(soften)
        neutral = np.abs(gains) <= NEUTRAL * stress_integral
        if (gains[~neutral] > 0).any():
            return Eigenpair(0.0, motions[-1])
        # A part that hangs is held by its load alone, so only a shifted matrix can be solved with.
        if neutral.all():
            with suppress(NotConverged):
                if (found := largest(self.system, soften, PLAIN_RESTARTS)).value > 0:
                    return Eigenpair(1 / found.value, found.vector)
        return self._by_shifts(soften, ceiling, motions[neutral])

    def _rigid_gains(self, soften: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Ascending, the work that the loads do on the free motions, which turn by about a radian; and those."""
        motions, part = self.family.free_motions, self.part
        softened = np.array([soften(motion) for motion in motions]).reshape(motions.shape)
        gains, mixtures = part.ranks.comm.bcast(np.linalg.eigh(part.ranks.add(motions @ softened.T)))
        return gains * (part.high - part.low).max() ** 2, mixtures.T @ motions

    def _by_shifts(self, soften: Callable[[Array], Array], ceiling: float, neutral: Array) -> Eigenpair | None:
        self.system.drop_factors()
        kinematics, restraints = self.family.kinematics, self.family.without(neutral)
        for step in range(MOST_SHIFTS):
            shift = ceiling / SHIFT_STEP**step
            form = kinematics.stiffness() - constant(kinematics.mesh, shift) * self.softening
            shifted = System(self.part, form, restraints, direct=self.system.direct)
            try:
                if not shifted.is_positive_definite():
                    continue
                if step == 0:
                    return None
                found = largest(shifted, soften, SHIFTED_RESTARTS)
            finally:
                shifted.free_memory()
            if found.value > 0:
                return Eigenpair(shift + 1 / found.value, found.vector)
            break
        raise NotConverged

    def _of_whole(self, soften: Callable[[Array], Array], bound: Eigenpair) -> Eigenpair:
        """A pressure that ends on a free edge has no potential, and its stiffness is not symmetric."""
        skew = assemble(self.part, self.skew, "baij")
        try:
            found = largest(self.system, lambda x: soften(x) + times(skew, x), PLAIN_RESTARTS, symmetric=False)
        except NotConverged:
            return bound
        finally:
            skew.destroy()
        return Eigenpair(1 / found.value, found.vector) if 1 / FLUTTER < found.value * bound.value < 1.01 else bound
