"""Linear buckling: the least positive factor at which  K - factor A  is singular.

A is the softening by the stress and by pressures that follow the surface. The factor is the inverse of the largest
eigenvalue of  A x = m K x.  Members in tension give negative eigenvalues, which can be so much larger that the search
does not converge. Then it is shifted: while  K - shift A  is positive definite, no factor lies below the shift.

Under inertia relief the loads turn with the part's mean axes, so A acts on a mode as it is seen from those.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from lgf_fem.backends.forms import constant
from lgf_fem.core.ranks import Array
from lgf_fem.physics.free_body import Inertia, MeanAxes
from lgf_fem.solid.modes.eigenvalues import Eigenpair, NotConverged, SearchBudget, largest
from lgf_fem.solid.modes.kinematics import Continuum
from lgf_fem.solid.system import System, assemble, times

# By dimension. A search without a shift is given up once it has cost as much as a few more factorizations would.
UNSHIFTED = {2: SearchBudget(vectors=10, restarts=4), 3: SearchBudget(vectors=10, restarts=12)}
SHIFTED = SearchBudget(vectors=14, restarts=100)
PATIENT = SearchBudget(vectors=30, restarts=20)
UNSYMMETRIC = SearchBudget(vectors=10, restarts=6)


@dataclass(frozen=True)
class BucklingMethod:
    # Each shift is the one before over this.
    shift_ratio: float = 8.0
    max_shifts: int = 16
    # The loads neither drive nor resist a rigid motion that gains less than this share of the integral of the stress.
    max_neutral_gain: float = 1e-3
    # The symmetric part of a pressure's stiffness gives a lower bound. Beyond this many times that, a part may flutter
    # before it buckles, which statics cannot show, so the bound stands.
    max_over_bound: float = 2.0
    # The skew part changes a factor by about the square of its share of the mode's forces. A smaller share is left out.
    min_skew: float = 0.02


METHOD = BucklingMethod()


class Buckling:
    """For the modes of one symmetry, under the load case whose state is set. An eigenpair's value is the factor."""

    def __init__(self, kinematics: Continuum, system: System, case: str) -> None:
        """`system` is the family's stiffness, without any of its free motions."""
        self.kinematics, self.family, self.system, self.mesh = kinematics, kinematics.family, system, system.mesh
        self.softening, self.skew = -kinematics.stress_stiffness(), None
        if (of_pressures := kinematics.load_stiffness(case)) is not None:
            self.softening, self.skew = self.softening - of_pressures[0], -of_pressures[1]

    def lowest(self, ceiling: float, to_beat: float, stress_integral: float, *, shifted: bool) -> Eigenpair | None:
        """None only if it is proved that there is no factor up to `ceiling`. Above `to_beat` a lower bound will do.

        With `shifted` it spends nothing on a search without a shift.
        """
        matrix = assemble(self.mesh, self.softening, "baij")
        try:
            soften = partial(times, matrix)
            if self.family.physics.settings.inertia_relief:
                return self._in_flight(soften, ceiling)
            gains, motions = self._rigid_gains(soften)
            neutral = np.abs(gains) <= METHOD.max_neutral_gain * stress_integral
            # If the loads drive a free rigid motion, the part tips over under any share of them.
            if (gains[~neutral] > 0).any():
                return Eigenpair(0.0, motions[-1])
            # A part that hangs is held by its load alone, so only a shifted matrix can be solved with.
            found = self._unshifted(soften) if neutral.all() and not shifted else None
            found = found or self._by_shifts(soften, ceiling, motions[neutral])
            if found is not None and found.value < to_beat and self.skew is not None:
                return self._with_skew(soften, found)
            return found
        finally:
            matrix.destroy()

    def _in_flight(self, soften: Callable[[Array], Array], ceiling: float) -> Eigenpair | None:
        """A shifted matrix cannot turn with the axes. It tells only whether there is a mode, seen from fixed points."""
        motions, mesh = self.family.free_motions, self.mesh
        axes = MeanAxes(motions, Inertia(self.family).of(np.ones(len(mesh.cells))), mesh.ranks)

        def turned(mode: Array) -> Array:
            return axes.balanced(soften(axes.centred(mode)) * ~self.family.restraints.fixed.ravel())

        if (found := self._unshifted(turned)) is None and (found := self._by_shifts(soften, ceiling, motions)):
            turning = largest(self.system, turned, PATIENT)
            found = Eigenpair(1 / turning.value, turning.vector) if turning.value > 0 else None
        return found and Eigenpair(found.value, axes.centred(found.vector))

    def _unshifted(self, soften: Callable[[Array], Array], budget: SearchBudget | None = None) -> Eigenpair | None:
        """None says nothing on whether there is a factor."""
        with suppress(NotConverged):
            if (found := largest(self.system, soften, budget or UNSHIFTED[self.mesh.dimension])).value > 0:
                return Eigenpair(1 / found.value, found.vector)
        return None

    def _rigid_gains(self, soften: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The work of the loads on each free motion that turns by about a radian, ascending; and those motions."""
        motions, mesh = self.family.free_motions, self.mesh
        softened = np.array([soften(motion) for motion in motions]).reshape(motions.shape)
        gains, mixtures = mesh.ranks.comm.bcast(np.linalg.eigh(mesh.ranks.add(motions @ softened.T)))
        return gains * (mesh.high - mesh.low).max() ** 2, mixtures.T @ motions

    def _by_shifts(self, soften: Callable[[Array], Array], ceiling: float, neutral: Array) -> Eigenpair | None:
        self.system.drop_factors()
        kinematics, restraints = self.kinematics, self.family.without(neutral)
        for step in range(METHOD.max_shifts):
            shift = ceiling / METHOD.shift_ratio**step
            form = kinematics.stiffness() - constant(kinematics.dolfinx_mesh, shift) * self.softening
            shifted = System(self.mesh, form, restraints, direct=self.system.direct)
            try:
                if not shifted.is_positive_definite():
                    continue
                if step == 0:
                    return None
                found = largest(shifted, soften, SHIFTED)
            finally:
                shifted.free_memory()
            if found.value > 0:
                return Eigenpair(shift + 1 / found.value, found.vector)
            break
        raise NotConverged

    def _with_skew(self, soften: Callable[[Array], Array], bound: Eigenpair) -> Eigenpair:
        """A pressure that ends on a free edge has no potential, and its stiffness is not symmetric."""
        system, ranks = self.system, self.mesh.ranks
        skew = assemble(self.mesh, self.skew, "baij")
        try:
            forces = system.free * bound.value * times(skew, bound.vector)
            energy = ranks.dot(bound.vector, times(system.matrix, bound.vector))
            if ranks.dot(forces, system.inverse_times(forces)) < METHOD.min_skew**2 * energy:
                return bound
            found = largest(system, lambda mode: soften(mode) + times(skew, mode), UNSYMMETRIC, symmetric=False)
        except NotConverged:
            return bound
        finally:
            skew.destroy()
        is_credible = 1 / METHOD.max_over_bound < found.value * bound.value < 1
        return Eigenpair(1 / found.value, found.vector) if is_credible else bound
