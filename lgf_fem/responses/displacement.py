"""The mean displacement of a region along a direction. It costs one adjoint solve for all load cases.

A mechanism's output has a sign. A limit is on the mean of the magnitude, so that opposite motions do not cancel. That
takes a further adjoint solve for each case in which the region does not all move one way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.settings import Selector
from lgf_fem.physics.response_value import Partials, ResponseValue, weighted_sum
from lgf_fem.responses.base import (
    Constrained,
    Constraint,
    ConstraintKind,
    Measurement,
    Objective,
    ObjectiveKind,
    SolidPart,
)

if TYPE_CHECKING:
    from lgf_fem.physics.equilibrium import Equilibrium, States

# For the optimizer, a magnitude's corner at 0 is rounded within this share of the region's root mean square.
ROUNDING_SHARE = 0.1


@dataclass(frozen=True)
class _Probe:
    # Of its adjoint state among the states.
    place: int
    # The region's owned nodes, their shares, and the unit direction.
    nodes: Indices
    shares: Array
    along: Array


def _add_probe(equilibrium: Equilibrium, where: list[Selector], direction: list[float], key: str) -> _Probe:
    along = equilibrium.mesh.frame.vector(direction, f"{key}.direction")
    shares = equilibrium.engine.shares(where, f"{key}.where")
    probe = shares[:, None] * along * ~equilibrium.physics.fixed
    if not equilibrium.mesh.ranks.any(probe):
        raise InputError(f"{key}: the direction is zero, or supports hold the region along it.")
    nodes, length = np.flatnonzero(shares), np.linalg.norm(along)
    return _Probe(equilibrium.add_probe(probe.ravel() / length), nodes, shares[nodes], along / length)


def _mechanism(equilibrium: Equilibrium) -> Objective:
    """The output moves as far as it can, so the objective is minus its motion."""
    settings = equilibrium.physics.settings
    assert settings.output is not None
    place = _add_probe(equilibrium, settings.output.where, settings.output.direction, "problem.output").place
    weights = [-case.weight for case in equilibrium.physics.cases]
    return lambda states: weighted_sum(weights, [states.linear_response(case, place) for case in range(len(weights))])


def _on_density(equilibrium: Equilibrium, constraint: Constraint, key: str) -> Constrained:
    probe = _add_probe(equilibrium, constraint.where or [], constraint.direction or [], key)
    return lambda states: [_magnitude(states, case, probe, key) for case in constraint.cases_of(equilibrium.physics)]


def _magnitude(states: States, case: int, probe: _Probe, key: str) -> ResponseValue:
    """The signed mean, whose value is the more exact, and what the magnitude adds to it."""
    ranks, shares, state = states.equilibrium.mesh.ranks, probe.shares, states.vectors[case]
    motions = state.reshape(-1, len(probe.along))[probe.nodes] @ probe.along
    sign = 1.0 if ranks.dot(shares, motions) >= 0 else -1.0
    mean = states.linear_response(case, probe.place).times(sign)
    # The linear response leaves out the nodes whose motion is prescribed.
    correction = mean.value - sign * ranks.dot(states.loads[probe.place], state)
    exact = correction + ranks.dot(shares, np.abs(motions))
    width = ROUNDING_SHARE * ranks.dot(np.abs(shares), motions**2) ** 0.5
    if not width or not ranks.any(sign * motions < width):
        return ResponseValue(exact, mean.sensitivity)

    # Within that width of 0 a parabola takes the magnitude's place, as in Huber's loss.
    within = (motions / width).clip(-1, 1)
    rounding = ranks.dot(shares, width / 2 * (1 - np.abs(within)) ** 2)
    by_width = ranks.dot(shares, (1 - within**2) / 2)
    by_motion = shares * (within - sign) + by_width * ROUNDING_SHARE**2 * np.abs(shares) * motions / width
    load = np.zeros((len(state) // len(probe.along), len(probe.along)))
    load[probe.nodes] = np.outer(by_motion, probe.along)
    further = states.sensitivity(key, {case: Partials(load.ravel())}, slack=1.0)
    return ResponseValue(exact + rounding, mean.sensitivity + further, exact)


def _motions(solid: SolidPart, where: list[Selector], direction: list[float], key: str) -> tuple[Array, list[Array]]:
    """The share of each owned node in the region's mean; and in each case, its motion along the direction."""
    along = solid.physics.mesh.frame.vector(direction, f"{key}.direction")
    shares = solid.physics.engine.shares(where, f"{key}.where") / np.linalg.norm(along)
    return shares, [state.reshape(-1, len(along)) @ along for state in solid.states]


def _mechanism_on_solid(solid: SolidPart) -> float:
    settings = solid.physics.settings
    assert settings.output is not None
    shares, motions = _motions(solid, settings.output.where, settings.output.direction, "problem.output")
    ranks, cases = solid.physics.mesh.ranks, solid.physics.cases
    return -sum(case.weight * ranks.dot(shares, motion) for case, motion in zip(cases, motions, strict=True))


def _on_solid(solid: SolidPart, constraint: Constraint, key: str) -> Iterator[Measurement]:
    shares, motions = _motions(solid, constraint.where or [], constraint.direction or [], key)
    return constraint.in_each_case(solid, [solid.physics.mesh.ranks.dot(shares, np.abs(one)) for one in motions])


KINDS = [
    ObjectiveKind(
        key="mechanism",
        description="minus the motion of `output`.",
        on_density=_mechanism,
        on_solid=_mechanism_on_solid,
        figure="motion",
        is_maximized=True,
    ),
    ConstraintKind(
        key="max_displacement",
        description="The magnitude of the displacement along `direction`, averaged over `where`.",
        on_density=_on_density,
        on_solid=_on_solid,
        required=["where", "direction"],
        optional=["case"],
        max_gain=3.0,
        meshes_region=True,
    ),
]
