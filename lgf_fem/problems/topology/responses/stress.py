"""The von Mises stress of each cell in each load case. It costs an adjoint solve for each case.

A cell's stress is that of solid material at its centre, times the root of the density (Le et al., 2010). So it
vanishes with the material, and grey is weaker than its weight.

Every cell has a constraint of its own, held by the exponential method of multipliers (Kort and Bertsekas, 1972):

    penalty = sum over cells of  volume x multiplier x (stress / limit)^p / p.

A multiplier grows while its cell is over the limit, and p grows along the ramp. A p-norm in place of this lets one
hot spot hide all others from the optimizer, which then takes their material away.
"""

from contextlib import suppress

import numpy as np

from lgf_fem.core.batches import between
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.engine import Engine
from lgf_fem.geometry.settings import Place
from lgf_fem.problems.topology.equilibrium import Equilibrium, Reading, States
from lgf_fem.problems.topology.physics import von_mises
from lgf_fem.problems.topology.responses.base import Limited, limited_cases
from lgf_fem.problems.topology.settings import Constraint

# p, at the start of the ramp and at its end.
POWERS = (10.0, 80.0)
# From this power of a stress on, its penalty grows only as the square. Below the second, it is left out.
CAP, NEGLIGIBLE = 1e3, 1e-20
# In each step a multiplier changes by the stress to this share of p, and by at most this factor.
RATE, FASTEST = 0.05, 1.2
# The range of the multipliers. At 1, a cell at the limit is just worth its material.
LEAST, MOST = 1.0, 1e4
# The cells aim at this share of the limit. After the ramp that sinks until the peak is at the second.
AIM, PEAK, LOWEST_AIM, AIM_RATE = 0.99, 0.995, 0.9, 0.1
# An adjoint state only steers, so it may have this many times the error of a state.
ADJOINT_SLACK = 30.0


def limited(equilibrium: Equilibrium, constraint: Constraint, key: str) -> Limited:
    stress = _Stress(equilibrium, constraint, key)
    return lambda states: [stress.read(states)]


def _cells(engine: Engine, where: list[Place], key: str) -> Mask:
    """A place without cells of its own, such as a face, stands for the cells that touch it."""

    def of_place(place: Place, label: str) -> Mask:
        if not place.is_flat:
            with suppress(InputError):
                return engine.cells([place], label)
        return engine.integrate(1.0 * engine.nodes([place], label)) != 0

    return np.any([of_place(*one) for one in engine.selections.labelled(where, key)], axis=0)


class _Stress:
    def __init__(self, equilibrium: Equilibrium, constraint: Constraint, key: str) -> None:
        physics, engine = equilibrium.physics, equilibrium.engine
        self.equilibrium, self.key, self.ranks = equilibrium, key, engine.part.ranks
        self.limit, self.volumes = constraint.limit, engine.part.volumes / self.ranks.sum(engine.part.volumes)
        self.cases = limited_cases(equilibrium, constraint)
        counted = np.ones(len(engine.part.cell_ids), dtype=bool)
        if constraint.where is not None:
            counted = _cells(engine, constraint.where, f"{key}.where")
        if constraint.excepted is not None:
            counted &= ~_cells(engine, constraint.excepted, f"{key}.except")
        if not self.ranks.any(counted):
            raise InputError(f"{key}.except: this leaves no cell to limit. Make it smaller.")
        self.form = engine.cell_form(physics.von_mises_form, physics.width)
        self.factors = counted / self._sizes()

    def _sizes(self) -> Array:
        """What the form multiplies a cell's squared stress by, as a uniform stretch shows."""
        physics, part = self.equilibrium.physics, self.equilibrium.part
        stretch = np.diag(np.eye(physics.width)[0])
        squares = self.form.squares(((part.points_at(slice(part.owned)) - part.low) @ stretch).ravel())
        return squares / von_mises(physics.stress_tensors(stretch[None])) ** 2

    def read(self, states: States) -> Reading:
        """Its value is the penalty, in units of the limit."""
        key, learned, density = self.key, states.learned, np.maximum(states.density, 0.0)
        power = POWERS[0] * (POWERS[1] / POWERS[0]) ** states.progress
        aim = float(learned.get(f"{key}.aim", AIM)) if states.progress == 1 else AIM
        # Verification may have found that the part has more stress than its cells show.
        factors = self.factors * density * (learned.get(f"{key}.raised", 1.0) / (aim * self.limit)) ** 2
        multipliers = learned.get(f"{key}.multipliers", LEAST)
        penalty, gradient, highest = 0.0, np.zeros(len(density)), np.zeros(len(density))
        for case in self.cases:
            squares = self.form.squares(states.vectors[case]) * factors
            np.maximum(highest, squares, out=highest)
            hot = np.flatnonzero(squares > NEGLIGIBLE ** (2 / power))
            weights = self.volumes[hot] * np.broadcast_to(multipliers, len(density))[hot]
            values, slopes = _penalty(squares[hot], power)
            penalty += weights @ values
            # The penalty's derivative by each cell's form, which depends on the state; and by its density directly.
            by_form = np.zeros(len(density))
            by_form[hot] = weights * slopes * factors[hot]
            gradient[hot] += weights * slopes * squares[hot] / density[hot]
            load = self.form.weighted(2 * by_form)(states.vectors[case])
            gradient += states.slope(case, states.adjoint(f"{key}.{case}", load, ADJOINT_SLACK))

        states.further[key] = utilisation = aim * np.sqrt(highest)
        peak, growth = self.ranks.max(utilisation), between(highest ** (RATE * power / 2), 1 / FASTEST, FASTEST)
        states.lessons[f"{key}.multipliers"] = between(multipliers * growth, LEAST, MOST)
        lowered = aim * np.clip(peak / PEAK, 0.98, 1.02) ** -AIM_RATE
        states.lessons[f"{key}.aim"] = float(np.clip(lowered, LOWEST_AIM, AIM))
        return Reading(self.ranks.sum(penalty), gradient, peak, price=1.0).times(self.limit)


def _penalty(squares: Array, power: float) -> tuple[Array, Array]:
    """For squared stresses over their limit: the penalties, and their derivatives by these."""
    knee = CAP ** (2 / power)
    below = np.minimum(squares, knee)
    powers = below ** (power / 2)
    slopes = powers / (2 * below)
    return powers / power + slopes * (squares - below), slopes
