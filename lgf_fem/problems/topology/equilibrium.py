"""The state of a design under its load cases, and linear readings of that state with their gradients.

A reading is  l . u  for a load case  K u = f.  With the adjoint state  K w = l,

    value = l . u + w . f - w . K u,      derivative = -w . K' u + w . f' + l' . u.

The error of this value is the product of the errors of u and w, so a loose solver tolerance is enough.
For compliance  l = f  and  w = u:  there is no second solve. With prescribed displacements it is the work of the
loads less that of the reactions, so that a stiffer part has a lower value either way.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.problems.topology.loads import Case
from lgf_fem.problems.topology.physics import Physics

TOLERANCE = 1e-3
# Below this density, weight fades faster than stiffness; or else near-void cells would sag without limit.
FADING = 0.1


@dataclass(frozen=True)
class Reading:
    """A number, and its derivative with respect to the density of each owned cell."""

    value: float
    gradient: Array


class Equilibrium:
    """Solves for the states of a density. All load cases and probes share the solver's set-up."""

    def __init__(self, physics: Physics) -> None:
        self.physics, self.engine, self.part = physics, physics.engine, physics.part
        self.contrast = physics.settings.material.contrast or (1e-3 if physics.thermal else 1e-9)
        # The vectors l of the readings that need an adjoint state.
        self.probes: list[Array] = []
        self.stiffness = self.engine.stiffness(
            physics.form, physics.fixed, physics.springs, TOLERANCE, physics.supports.guides
        )

    def add_probe(self, probe: Array) -> int:
        """Have every solve find this adjoint state too. Returns its place among the states."""
        self.probes.append(probe)
        return len(self.physics.cases) + len(self.probes) - 1

    def solve(self, density: Array, penalty: float, guesses: list[Array] | None, ceiling: float = np.inf) -> "States":
        """A solve may end early once its compliance has passed `ceiling`."""
        solid_share = (1 - self.contrast) * np.maximum(density, 0.0) ** (penalty - 1)
        moduli = self.contrast + solid_share * np.maximum(density, 0.0)
        self.stiffness.set_moduli(moduli)
        loads = [self._load(case, density, penalty) for case in self.physics.cases] + self.probes
        starts: list[Array | None] = [*guesses] if guesses else [None] * len(loads)
        cases = len(self.physics.cases)
        vectors = [self._state(load, start, ceiling) for load, start in zip(loads[:cases], starts, strict=False)]
        vectors += [
            self.stiffness.solve(load, start, ceiling) for load, start in zip(self.probes, starts[cases:], strict=True)
        ]
        self.stiffness.release()
        return States(self, density, penalty, moduli, penalty * solid_share, loads, vectors)

    def _state(self, load: Array, guess: Array | None, ceiling: float) -> Array:
        if (prescribed := self.physics.supports.prescribed) is None:
            return self.stiffness.solve(load, guess, ceiling)
        lift, free = prescribed.ravel(), ~self.physics.fixed.ravel()
        return lift + self.stiffness.solve(
            free * (load - self.stiffness.multiply(lift)), None if guess is None else free * guess
        )

    def _load(self, case: Case, density: Array, penalty: float) -> Array:
        if case.body_force is None:
            return case.load
        share = _weight(density, penalty).value
        return case.load + np.stack([self.engine.spread(share * force) for force in case.body_force.T], 1).ravel()


@dataclass(frozen=True)
class States:
    """One density, solved. `loads` and `vectors` list the load cases, and then the probes."""

    equilibrium: Equilibrium
    density: Array
    penalty: float
    moduli: Array
    modulus_slopes: Array
    loads: list[Array]
    vectors: list[Array]

    @cached_property
    def compliances(self) -> list[Reading]:
        return [self.reading(case, case) for case in range(len(self.equilibrium.physics.cases))]

    def reading(self, case: int, adjoint: int) -> Reading:
        """The state of a load case, read by the load at the place `adjoint`."""
        physics, engine = self.equilibrium.physics, self.equilibrium.engine
        u, w = self.vectors[case], self.vectors[adjoint]
        cell_energies = self.equilibrium.stiffness.energies(w, u)
        in_springs = 0.0 if physics.springs is None else w @ (physics.springs.ravel() * u)
        work = self.loads[adjoint] @ u + w @ self.loads[case]
        value = physics.part.ranks.sum(work - in_springs - self.moduli @ cell_energies)
        gradient = -self.modulus_slopes * cell_energies
        if (force := physics.cases[case].body_force) is not None:
            components = zip(w.reshape(-1, physics.width).T, force.T, strict=True)
            work_of_weight = sum(engine.integrate(moved) * pull for moved, pull in components)
            # In a compliance the weight is part of both l and f.
            gradient += (2 if adjoint == case else 1) * _weight(self.density, self.penalty).slope * work_of_weight
        return Reading(value, gradient)

    def require_carried(self, void: Mask) -> None:
        """Void is only very soft, so it would carry a load that has no other way to the supports."""
        equilibrium = self.equilibrium
        for case, u, compliance in zip(equilibrium.physics.cases, self.vectors, self.compliances, strict=False):
            in_void = equilibrium.contrast * equilibrium.part.ranks.sum(equilibrium.stiffness.energies(u, u)[void])
            if in_void > 0.9 * compliance.value and equilibrium.physics.supports.prescribed is None:
                raise InputError(
                    f"problem.void: a load{f' of case {case.name!r}' if case.name else ''} acts on a void region, "
                    "or is cut off from the supports by one. Move the load or the region."
                )


@dataclass(frozen=True)
class _Share:
    value: Array
    slope: Array


def _weight(density: Array, penalty: float) -> _Share:
    """The share of the body force that each cell bears."""
    power = np.maximum(density, 0.0) ** penalty
    fade = power / (power + FADING**penalty)
    scale = 1 + FADING**penalty
    return _Share(scale * density * fade, scale * fade * (1 + penalty * (1 - fade)))
