"""The von Mises stress of each cell in each load case. It costs an adjoint solve for each case.

A cell's stress is that of solid material at its centre, times the root of the density (Le et al., 2010). So it
vanishes with the material, and grey is weaker than its weight.

Every cell has a constraint of its own, held by the exponential method of multipliers (Kort and Bertsekas, 1972):

    penalty = sum over cells of  volume x multiplier x (stress / limit)^p / p.

A multiplier grows while its cell is over the limit, and p grows along the continuation. A p-norm in place of this lets
one hot spot hide all others from the optimizer, which then takes their material away. The penalty takes the root mean
square over each cell, since a member of one cell bends with no stress at its centre.

The lightest part first forms under its strain energy, which the penalty replaces by degrees. For one load, a truss
that is the stiffest is also the strongest (Michell, 1904), and the energy finds it far more surely.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.backends import touching_cells
from lgf_fem.core.batches import between
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Adaptive
from lgf_fem.optim.serialization import storable
from lgf_fem.physics.response_value import Partials, ResponseValue, weighted_sum
from lgf_fem.responses.base import Constraint, ConstraintKind, Measurement, SolidPart

if TYPE_CHECKING:
    from lgf_fem.backends import CellForm
    from lgf_fem.physics.equilibrium import Equilibrium, States

# A cell whose stress to the power p is below this is left out.
NEGLIGIBLE = 1e-20
# An adjoint state only steers, so it may have this many times the error of a state.
ADJOINT_SLACK = 30.0


@dataclass(frozen=True)
class MultiplierMethod:
    # p, at the start of the continuation and at its end.
    first_power: float = 10.0
    last_power: float = 80.0
    # In each step a multiplier changes by the stress to this share of p, and by at most this factor.
    rate: float = 0.15
    max_change: float = 1.2
    # With the least multiplier, a cell at the limit is just worth its material.
    min_multiplier: float = 1.0
    # Where the stress to the power p exceeds the largest multiplier, its penalty grows only as the square.
    max_multiplier: float = 1e3
    # The cells aim at this share of the limit. After the continuation it moves in a range until the peak is as wanted.
    target: float = 0.98
    target_range: tuple[float, float] = (0.9, 1.1)
    target_rate: float = 0.1
    wanted_peak: float = 0.995
    # Where the limit does not hold, a cell counts with its stress times this, times what it lacks to be solid.
    grey_guard: float = 0.7
    # Over this range of the progress, the penalty takes over from the strain energy.
    handover: tuple[float, float] = (0.15, 0.4)

    def next_multipliers(self, multipliers: Array, squares: Array, power: float) -> Array:
        """From each cell's squared stress over the target."""
        change = between(squares ** (self.rate * power / 2), 1 / self.max_change, self.max_change)
        return between(multipliers * change, self.min_multiplier, self.max_multiplier)

    def next_target(self, target: float, peak: float) -> float:
        miss = np.clip(peak / self.wanted_peak, 0.98, 1.02)
        return float(np.clip(target * miss**-self.target_rate, *self.target_range))


METHOD = MultiplierMethod()


@storable
@dataclass(frozen=True)
class StressState(Adaptive):
    multipliers: Array | float = METHOD.min_multiplier
    target: float = METHOD.target
    # A Taylor test scales the stress by this, so as to reach the limit.
    correction: float = 1.0


class _OnDensity:
    def __init__(self, equilibrium: Equilibrium, constraint: Constraint, key: str) -> None:
        self.physics, engine, mesh = equilibrium.elasticity, equilibrium.engine, equilibrium.mesh
        self.key, self.limit, self.ranks = key, constraint.limit, mesh.ranks
        self.cases = constraint.cases_of(self.physics)
        # A small cell has as much of a peak as any.
        self.volumes = np.maximum(mesh.volumes / self.ranks.sum(mesh.volumes), 1 / mesh.cell_count)
        self.counted = np.ones(len(mesh.cell_ids), dtype=bool)
        if constraint.where is not None:
            self.counted = touching_cells(engine, constraint.where, f"{key}.where")
        if constraint.excepted is not None:
            self.counted &= ~touching_cells(engine, constraint.excepted, f"{key}.except")
        if not self.ranks.any(self.counted):
            raise InputError(f"{key}.except: this leaves no cell to limit. Make it smaller.")
        self.guarded = ~self.counted & self.physics.settings.is_lightest
        # The squared stress over each cell, and at its centre.
        self.form, self.central = (
            engine.cell_form(partial(self.physics.von_mises_form, degree=degree), mesh.dimension) for degree in (2, 1)
        )
        fading = engine.peak_factors() ** 2
        self.per_size, self.per_central_size = (fading / self._sizes(form) for form in (self.form, self.central))
        settings = self.physics.settings
        # The energy says nothing of a limit on one region, and under heat or a prescribed motion it misleads.
        is_forced = not (settings.is_displaced or settings.is_heated)
        self.begins_by_energy = settings.is_lightest and constraint.where is None and is_forced
        # At this price a bar is at its best with its stress at the limit. Several cases share their members.
        volume = self.physics.thickness * self.ranks.sum(mesh.volumes)
        self.energy_price = settings.material.young / self.limit**2 / volume / len(self.cases) ** 0.5

    def _sizes(self, form: CellForm) -> Array:
        """What the form multiplies a cell's squared stress by, as a uniform stretch shows."""
        mesh = self.physics.mesh
        stretch = np.diag(np.eye(mesh.dimension)[0])
        squares = form.squares(((mesh.points_at(slice(mesh.owned)) - mesh.low) @ stretch).ravel())
        return squares / self.physics.von_mises_of(stretch[None]) ** 2

    def __call__(self, states: States) -> list[ResponseValue]:
        """The value is the penalty, in units of the limit."""
        key, context = self.key, states.context
        state = context.find(StressState, key) or StressState()
        power = METHOD.first_power * (METHOD.last_power / METHOD.first_power) ** context.progress
        target = state.target if context.progress == 1 else METHOD.target
        multipliers = np.broadcast_to(state.multipliers, len(self.volumes))
        unit = (state.correction / target / self.limit) ** 2
        states.utilisation[key] = self._at_centres(states) / self.limit
        peak = self.ranks.max(states.utilisation[key])
        share = float(np.interp(context.progress, METHOD.handover, (0, 1))) if self.begins_by_energy else 1.0
        terms = [states.compliances[case] for case in self.cases if share < 1]
        weights = [(1 - share) * self.energy_price] * len(terms)
        if share > 0:
            penalty, squares = self._penalty(states, unit, self.volumes * multipliers, power)
            terms, weights = [*terms, penalty], [*weights, share]
            multipliers = METHOD.next_multipliers(multipliers, squares, power)
            target = METHOD.next_target(target, peak)
            states.updates.append(StressState(multipliers, target, state.correction, owner=key))
        total = weighted_sum(weights, terms)
        return [ResponseValue(total.value, total.sensitivity, peak, multiplier=1.0).times(self.limit)]

    def _at_centres(self, states: States) -> Array:
        """The `von_mises` field, where the limit holds."""
        highest = np.zeros(len(self.volumes))
        for case in self.cases:
            squares, sheet = self.central.squares(states.vectors[case]), states.sheet_stress(case)
            np.maximum(highest, squares * self.per_central_size + (sheet.squares if sheet else 0.0), out=highest)
        return self.counted * np.sqrt(highest * states.density)

    def _relaxation(self, density: Array) -> tuple[Array, Array]:
        """The factor on each cell's squared stress, and its derivative.

        Where the limit does not hold, the lightest part would hang on faint grey. So there it still holds for
        grey cells, though more loosely, and not at all for solid ones.
        """
        gap = METHOD.grey_guard * self.guarded * (1 - density)
        return density * (self.counted + gap**2), self.counted + gap * (gap - 2 * METHOD.grey_guard * density)

    def _penalty(
        self, states: States, unit: Array | float, weights: Array, power: float
    ) -> tuple[ResponseValue, Array]:
        """Also each cell's largest squared stress, in this `unit`."""
        relaxed, relaxed_slope = self._relaxation(states.density)
        factors = self.per_size * relaxed * unit
        total, (sensitivity, highest), by_case = 0.0, np.zeros((2, len(factors))), {}
        for case in self.cases:
            squares = self.form.squares(states.vectors[case]) * factors
            if sheet := states.sheet_stress(case):
                squares = np.maximum(squares + sheet.squares * relaxed * unit, 0.0)
            np.maximum(highest, squares, out=highest)
            hot = np.flatnonzero(squares > NEGLIGIBLE ** (2 / power))
            values, slopes = (weights[hot] * one for one in _capped_power(squares[hot], power, METHOD.max_multiplier))
            total += values.sum()
            # The derivative by each cell's density, and by its form, which depends on the state.
            sensitivity[hot] += slopes * squares[hot] * relaxed_slope[hot] / relaxed[hot]
            by_form = np.zeros(len(factors))
            by_form[hot] = slopes * factors[hot]
            partials = Partials(self.form.weighted(2 * by_form)(states.vectors[case]))
            by_case[case] = partials + sheet.partials(by_form / self.per_size) if sheet else partials
        sensitivity += states.sensitivity(self.key, by_case, ADJOINT_SLACK)
        return ResponseValue(self.ranks.sum(total), sensitivity), highest


def _capped_power(squares: Array, power: float, cap: float) -> tuple[Array, Array]:
    """For squared stresses over their limit: the penalties, and their derivatives by these."""
    knee = cap ** (2 / power)
    below = np.minimum(squares, knee)
    powers = below ** (power / 2)
    slopes = powers / (2 * below)
    return powers / power + slopes * (squares - below), slopes


def _on_solid(solid: SolidPart, constraint: Constraint, key: str) -> list[Measurement]:
    nodes = solid.nodes_in(constraint.where, f"{key}.where") if constraint.where else None
    if constraint.excepted:
        others = ~solid.nodes_in(constraint.excepted, f"{key}.except")
        nodes = others if nodes is None else nodes & others
    return [solid.peak_stress(constraint.case, nodes, key)]


_MAX_STRESS = ConstraintKind(
    key="max_stress",
    description="The peak of the von Mises stress, within `where` and outside `except`.",
    on_density=_OnDensity,
    on_solid=_on_solid,
    optional=["where", "excepted", "case"],
    needs_stress=True,
    is_gradual=True,
    # A design can round a notch.
    max_gain=3.0,
    advice="Check the units, and leave out supports and point loads with except.",
)
KINDS = [
    _MAX_STRESS,
    replace(
        _MAX_STRESS,
        key="min_safety_factor",
        description="The material's `yield_strength` over that peak.",
        is_safety_factor=True,
    ),
]
