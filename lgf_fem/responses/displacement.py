"""The mean displacement of a region along a direction. It costs one adjoint solve for all load cases.

A mechanism's output has a sign. A limit is on the mean of the magnitude, so that opposite motions do not cancel. That
takes a further adjoint solve for each case in which the region does not all move one way.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.settings import Selector
from lgf_fem.physics.equilibrium import Equilibrium, States
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.topology.settings import Constraint
from lgf_fem.responses.base import Limited, Objective, limited_cases, weighted_sum

# For the optimizer, a magnitude's corner at 0 is rounded within this share of the region's root mean square.
ROUNDED = 0.1


def objective(equilibrium: Equilibrium) -> Objective:
    """A mechanism's output moves as far as it can, so the objective is minus its motion."""
    physics, output = equilibrium.physics, equilibrium.physics.settings.output
    assert output is not None
    probe = _add_probe(equilibrium, output.where, output.direction, "problem.output")
    weights = [-case.weight for case in physics.cases]
    return lambda states: weighted_sum(weights, [states.reading(case, probe.place) for case in range(len(weights))])


def limited(equilibrium: Equilibrium, constraint: Constraint, key: str) -> Limited:
    assert constraint.where is not None and constraint.direction is not None
    probe = _add_probe(equilibrium, constraint.where, constraint.direction, key)
    cases = limited_cases(equilibrium, constraint)
    return lambda states: [_magnitude(states, case, probe, key) for case in cases]


@dataclass(frozen=True)
class _Probe:
    # Of its adjoint state among the states.
    place: int
    # The region's owned nodes, their shares, and the unit direction.
    nodes: Indices
    shares: Array
    along: Array


def _add_probe(equilibrium: Equilibrium, where: list[Selector], direction: list[float], key: str) -> _Probe:
    physics, mesh = equilibrium.physics, equilibrium.mesh
    along, shares = physics.vector(direction, f"{key}.direction"), equilibrium.engine.shares(where, f"{key}.where")
    probe = shares[:, None] * along * ~physics.fixed
    if not mesh.ranks.any(probe):
        raise InputError(f"{key}: the direction is zero, or supports hold the region along it.")
    nodes, length = np.flatnonzero(shares), np.linalg.norm(along)
    return _Probe(equilibrium.add_probe(probe.ravel() / length), nodes, shares[nodes], along / length)


def _magnitude(states: States, case: int, probe: _Probe, key: str) -> ResponseValue:
    """The signed mean, whose value is the more exact, and what the magnitude adds to it."""
    ranks, shares, state = states.equilibrium.mesh.ranks, probe.shares, states.vectors[case]
    motions = state.reshape(-1, len(probe.along))[probe.nodes] @ probe.along
    sign = 1.0 if ranks.dot(shares, motions) >= 0 else -1.0
    mean = states.reading(case, probe.place).times(sign)
    # The reading leaves out the nodes whose motion is prescribed.
    correction = mean.value - sign * ranks.dot(states.loads[probe.place], state)
    exact = correction + ranks.dot(shares, np.abs(motions))
    width = ROUNDED * ranks.dot(np.abs(shares), motions**2) ** 0.5
    if not width or not ranks.any(sign * motions < width):
        return ResponseValue(exact, mean.gradient)

    within = (motions / width).clip(-1, 1)
    rounding = ranks.dot(shares, width / 2 * (1 - np.abs(within)) ** 2)
    by_width = ranks.dot(shares, (1 - within**2) / 2)
    slopes = shares * (within - sign) + by_width * ROUNDED**2 * np.abs(shares) * motions / width
    load = np.zeros((len(state) // len(probe.along), len(probe.along)))
    load[probe.nodes] = np.outer(slopes, probe.along)
    further = states.slope(case, states.adjoint(f"{key}.{case}", load.ravel(), slack=1.0))
    return ResponseValue(exact + rounding, mean.gradient + further, peak=exact)
