"""The von Mises stress of each cell in each load case. It costs an adjoint solve for each case.

A cell's stress is that of solid material at its centre, times the root of the density (Le et al., 2010). So it
vanishes with the material, and grey is weaker than its weight.

Every cell has a constraint of its own, held by the exponential method of multipliers (Kort and Bertsekas, 1972):

    penalty = sum over cells of  volume x multiplier x (stress / limit)^p / p.

A multiplier grows while its cell is over the limit, and p grows along the ramp. A p-norm in place of this lets one
hot spot hide all others from the optimizer, which then takes their material away. The penalty takes the root mean
square over each cell, since a member of one cell bends with no stress at its centre.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from lgf_fem.backends import CellForm, Engine
from lgf_fem.core.batches import between
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.settings import Selector
from lgf_fem.physics.elasticity import von_mises
from lgf_fem.physics.equilibrium import Equilibrium, States
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.topology.settings import Constraint
from lgf_fem.responses.base import Limited, limited_cases

# p, at the start of the ramp and at its end.
POWERS = (10.0, 80.0)
# A stress whose power is below this is left out.
NEGLIGIBLE = 1e-20
# In each step a multiplier changes by the stress to this share of p, and by at most this factor.
RATE, FASTEST = 0.15, 1.2
# The least multiplier. With it, a cell at the limit is just worth its material.
LEAST = 1.0
# The largest multiplier, which is also the power of a stress from which on its penalty grows only as the square. It is
# lower once a verified part is being mended, or else all would grow that helps a stubborn place a little.
MOST, MOST_IN_MENDING = 1e3, 100.0
# The cells aim at this share of the limit. After the ramp that moves within a range, until the peak is at the last.
AIM, AIMS, AIM_RATE, PEAK = 0.98, (0.9, 1.1), 0.1, 0.995
# Where the limit does not hold, a cell counts with its stress times this, times what it lacks to be solid.
GUARD = 0.7
# By this factor a step. At once, it would make all grow that helps a little.
RAISING = 1.012
# An adjoint state only steers, so it may have this many times the error of a state.
ADJOINT_SLACK = 30.0


def limited(equilibrium: Equilibrium, constraint: Constraint, key: str) -> Limited:
    stress = _Stress(equilibrium, constraint, key)
    return lambda states: [stress.read(states)]


def _cells(engine: Engine, where: list[Selector], key: str) -> Mask:
    """A place without cells of its own, such as a face, stands for the cells that touch it."""

    def of_place(place: Selector, label: str) -> Mask:
        if not place.is_flat:
            with suppress(InputError):
                return engine.cells([place], label)
        return engine.integrate(1.0 * engine.nodes([place], label)) != 0

    return np.any([of_place(*one) for one in engine.selections.labelled(where, key)], axis=0)


class _Stress:
    def __init__(self, equilibrium: Equilibrium, constraint: Constraint, key: str) -> None:
        physics, engine = equilibrium.physics, equilibrium.engine
        self.equilibrium, self.key, self.ranks = equilibrium, key, engine.mesh.ranks
        # A small cell has as much of a peak as any.
        self.limit, mean = constraint.limit, 1 / engine.mesh.cell_count
        self.volumes = np.maximum(engine.mesh.volumes / self.ranks.sum(engine.mesh.volumes), mean)
        self.cases = limited_cases(equilibrium, constraint)
        counted = np.ones(len(engine.mesh.cell_ids), dtype=bool)
        if constraint.where is not None:
            counted = _cells(engine, constraint.where, f"{key}.where")
        if constraint.excepted is not None:
            counted &= ~_cells(engine, constraint.excepted, f"{key}.except")
        if not self.ranks.any(counted):
            raise InputError(f"{key}.except: this leaves no cell to limit. Make it smaller.")
        # Over each cell, and at its centre.
        self.form, self.central = (
            engine.cell_form(partial(physics.von_mises_form, degree=degree), physics.width) for degree in (2, 1)
        )
        self.counted, fading = counted, engine.peak_factors() ** 2
        self.per_size, self.per_central_size = (fading / self._sizes(form) for form in (self.form, self.central))
        self.guarded = ~counted & (physics.settings.objective == "mass")

    def _sizes(self, form: CellForm) -> Array:
        """What the form multiplies a cell's squared stress by, as a uniform stretch shows."""
        physics, mesh = self.equilibrium.physics, self.equilibrium.mesh
        stretch = np.diag(np.eye(physics.width)[0])
        squares = form.squares(((mesh.points_at(slice(mesh.owned)) - mesh.low) @ stretch).ravel())
        return squares / von_mises(physics.stress_tensors(stretch[None])) ** 2

    def _relaxation(self, density: Array) -> tuple[Array, Array]:
        """The factor on each cell's squared stress, and its derivative.

        Where the limit does not hold, the lightest part would hang on faint grey. So there it still holds for
        grey cells, though more loosely, and not at all for solid ones.
        """
        gap = GUARD * self.guarded * (1 - density)
        return density * (self.counted + gap**2), self.counted + gap * (gap - 2 * GUARD * density)

    def read(self, states: States) -> ResponseValue:
        """Its value is the penalty, in units of the limit."""
        key, learned = self.key, states.learned
        power = POWERS[0] * (POWERS[1] / POWERS[0]) ** states.progress
        aim = float(learned.get(f"{key}.aim", AIM)) if states.progress == 1 else AIM
        raised = self._raised(states)
        most, scale = (MOST, 1 / aim) if raised is None else (MOST_IN_MENDING, raised / aim)
        multipliers = np.broadcast_to(np.minimum(learned.get(f"{key}.multipliers", LEAST), most), len(self.volumes))
        penalty, highest = self._penalty(states, (scale / self.limit) ** 2, self.volumes * multipliers, power, most)
        states.further[key] = utilisation = self._at_centres(states) / self.limit
        peak = self.ranks.max(utilisation)

        growth = between(highest ** (RATE * power / 2), 1 / FASTEST, FASTEST)
        states.lessons[f"{key}.multipliers"] = between(multipliers * growth, LEAST, most)
        following = np.clip(aim * np.clip(peak / PEAK, 0.98, 1.02) ** -AIM_RATE, *AIMS)
        states.lessons[f"{key}.aim"] = float(following if raised is None else min(following, AIM))
        return ResponseValue(penalty.value, penalty.gradient, peak, price=1.0).times(self.limit)

    def _raised(self, states: States) -> Array | None:
        """Verification may have found that the part has more stress than its cells show. That comes in gradually."""
        if (wanted := states.learned.get(f"{self.key}.raised")) is None:
            return None
        raised = np.minimum(wanted, RAISING * states.learned.get(f"{self.key}.raising", 1.0))
        states.lessons[f"{self.key}.raising"] = raised
        return np.asarray(raised)

    def _at_centres(self, states: States) -> Array:
        """The `von_mises` field, where the limit holds."""
        squares = np.max([self.central.squares(states.vectors[case]) for case in self.cases], axis=0)
        return self.counted * np.sqrt(np.maximum(squares * self.per_central_size * states.density, 0.0))

    def _penalty(
        self, states: States, unit: Array | float, weights: Array, power: float, cap: float
    ) -> tuple[ResponseValue, Array]:
        """Also each cell's largest squared stress, in this `unit`."""
        relaxed, relaxed_slope = self._relaxation(states.density)
        factors = self.per_size * relaxed * unit
        total, (gradient, highest) = 0.0, np.zeros((2, len(factors)))
        for case in self.cases:
            squares = self.form.squares(states.vectors[case]) * factors
            np.maximum(highest, squares, out=highest)
            hot = np.flatnonzero(squares > NEGLIGIBLE ** (2 / power))
            values, slopes = (weights[hot] * one for one in _capped_power(squares[hot], power, cap))
            total += values.sum()
            # The derivative by each cell's density, and by its form, which depends on the state.
            gradient[hot] += slopes * squares[hot] * relaxed_slope[hot] / relaxed[hot]
            by_form = np.zeros(len(factors))
            by_form[hot] = slopes * factors[hot]
            load = self.form.weighted(2 * by_form)(states.vectors[case])
            gradient += states.slope(case, states.adjoint(f"{self.key}.{case}", load, ADJOINT_SLACK))
        return ResponseValue(self.ranks.sum(total), gradient), highest


def _capped_power(squares: Array, power: float, cap: float) -> tuple[Array, Array]:
    """For squared stresses over their limit: the penalties, and their derivatives by these."""
    knee = cap ** (2 / power)
    below = np.minimum(squares, knee)
    powers = below ** (power / 2)
    slopes = powers / (2 * below)
    return powers / power + slopes * (squares - below), slopes
