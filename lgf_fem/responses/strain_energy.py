"""The energy of the stress. It measures the stiffness of a warm part.

A part that expands freely has none, whereas its compliance counts that expansion. Without heat it is half of that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.physics.response_value import Partials, ResponseValue, weighted_sum
from lgf_fem.responses.base import Objective, ObjectiveKind, SolidPart

if TYPE_CHECKING:
    from lgf_fem.physics.equilibrium import Equilibrium, States

KEY = "strain_energy"


def _of_case(states: States, case: int) -> ResponseValue:
    """Its derivative by the state is the load without that of the heat."""
    equilibrium, state, moduli = states.equilibrium, states.vectors[case], states.moduli
    forces = equilibrium.physics.cases[case].vector(states.density, states.penalty)
    of_heat, by_rise = np.zeros(len(states.density)), np.zeros(len(states.density))
    if (strain := equilibrium.heat_strain) is not None and isinstance(rise := states.rises[case], np.ndarray):
        held, works = strain.held_works(rise), strain.works(state)
        of_heat, by_rise = rise * (held / 2 - works), moduli.value * (held - works)
    partials = Partials(states.axes.balanced(forces) if states.axes else forces, by_rise)
    through_state = states.sensitivity(KEY, {case: partials}, slack=1.0)
    twice, energies = states.stiffness_product(state, state)
    # The state's residual corrects the value, so that its error is of second order.
    adjoint = states.solved.adjoints[f"{KEY}.{case}"]
    correction = adjoint @ states.loads[case] - states.stiffness_product(adjoint, state)[0]
    value = equilibrium.mesh.ranks.sum(twice / 2 + moduli.value @ of_heat + correction)
    return ResponseValue(value, moduli.slope * (energies / 2 + of_heat) + through_state)


def _objective(equilibrium: Equilibrium) -> Objective:
    weights = [case.weight for case in equilibrium.physics.cases]
    return lambda states: weighted_sum(weights, [_of_case(states, case) for case in range(len(weights))])


def _on_solid(solid: SolidPart) -> float:
    return sum(case.weight * solid.strain_energy(index) for index, case in enumerate(solid.physics.cases))


KINDS = [
    ObjectiveKind(
        key=KEY,
        description="the elastic energy of the part and its springs, without free expansion.",
        on_density=_objective,
        on_solid=_on_solid,
        figure=KEY,
    )
]
