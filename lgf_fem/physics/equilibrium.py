"""The state of a design under its load cases, and linear readings of that state with their gradients.

A reading is  l . u  for a load case  K u = f.  With the adjoint state  K w = l,

    value = l . u + w . f - w . K u,      derivative = -w . K' u + w . f' + l' . u.

The error of this value is the product of the errors of u and w, so a loose solver tolerance is enough.
For compliance  l = f  and  w = u:  there is no second solve. With prescribed displacements it is the work of the
loads less that of the reactions, so that a stiffer part has a lower value either way.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.optim.records import Moments
from lgf_fem.physics.elasticity import Physics
from lgf_fem.physics.interpolation import Share, fading, modulus
from lgf_fem.physics.loads import LoadCase
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.physics.vibration import Spectrum, Vibration

TOLERANCE = 1e-3
# A rough solve has this many times the tolerance, but no more than the second number.
ROUGH, ROUGHEST = 10.0, 0.01


class Equilibrium:
    """Solves for the states of a density. All load cases and probes share the solver's set-up."""

    def __init__(self, physics: Physics) -> None:
        self.physics, self.engine, self.mesh = physics, physics.engine, physics.mesh
        self.contrast = physics.settings.material.contrast or (1e-3 if physics.thermal else 1e-9)
        # The vectors l of the readings that need an adjoint state.
        self.probes: list[Array] = []
        self.stiffness = self.engine.stiffness(
            physics.form, physics.fixed, physics.springs, TOLERANCE, physics.supports.sliding_supports
        )
        self.vibration = Vibration(physics, self.stiffness) if physics.settings.vibrates else None

    def add_probe(self, probe: Array) -> int:
        """Have every solve find this adjoint state too. Returns its place among the states."""
        self.probes.append(probe)
        return len(self.physics.cases) + len(self.probes) - 1

    def solve(
        self,
        density: Array,
        penalty: float,
        guesses: list[Array] | None,
        ceiling: float = np.inf,
        *,
        rough: bool = False,
    ) -> "States":
        """A solve may end early once its compliance has passed `ceiling`."""
        slack = float(np.clip(ROUGHEST / self.stiffness.tolerance, 1, ROUGH)) if rough else 1.0
        moduli = modulus(density, penalty, self.contrast)
        self.stiffness.set_moduli(moduli.value)
        loads = [self._load(case, density, penalty) for case in self.physics.cases] + self.probes
        starts: list[Array | None] = [*guesses] if guesses else [None] * len(loads)
        cases = len(self.physics.cases)
        vectors = [self._state(load, start, ceiling, slack) for load, start in zip(loads[:cases], starts, strict=False)]
        vectors += [
            self.stiffness.solve(load, start, ceiling) for load, start in zip(self.probes, starts[cases:], strict=True)
        ]
        return States(self, density, penalty, moduli, loads, vectors)

    def _state(self, load: Array, guess: Array | None, ceiling: float, slack: float) -> Array:
        if (prescribed := self.physics.supports.prescribed) is None:
            return self.stiffness.solve(load, guess, ceiling, slack)
        lift, free = prescribed.ravel(), ~self.physics.fixed.ravel()
        return lift + self.stiffness.solve(
            free * (load - self.stiffness.multiply(lift)), None if guess is None else free * guess, slack=slack
        )

    def _load(self, case: LoadCase, density: Array, penalty: float) -> Array:
        if case.body_force is None:
            return case.load
        return case.load + case.body_force.nodal(fading(density, penalty).value).ravel()


@dataclass
class States:
    """One density, solved. `loads` and `vectors` list the load cases, and then the probes.

    Responses may solve for more, until the next density is set.
    """

    equilibrium: Equilibrium
    density: Array
    penalty: float
    moduli: Share
    loads: list[Array]
    vectors: list[Array]
    # By name: what responses have solved for, here and at the last density.
    further: dict[str, Array] = field(default_factory=dict)
    guesses: Mapping[str, Array] = field(default_factory=dict)
    # As for a `Problem`: what responses know from the last step, and what they have to tell the next.
    progress: float = 1.0
    learned: Mapping[str, Array | float] = field(default_factory=dict)
    lessons: Moments = field(default_factory=dict)

    @cached_property
    def spectrum(self) -> Spectrum:
        assert self.equilibrium.vibration is not None
        spectrum = self.equilibrium.vibration.spectrum(self.density, self.guesses.get("modes"))
        self.further |= {"modes": spectrum.shapes, "frequencies": spectrum.frequencies}
        return spectrum

    def adjoint(self, name: str, load: Array, slack: float) -> Array:
        """The state under a load that changes with the design."""
        equilibrium, free = self.equilibrium, ~self.equilibrium.physics.fixed.ravel()
        if not equilibrium.mesh.ranks.any(load * free):
            return np.zeros(len(load))
        self.further[name] = equilibrium.stiffness.solve(load * free, self.guesses.get(name), slack=slack)
        return self.further[name]

    @cached_property
    def compliances(self) -> list[ResponseValue]:
        return [self.reading(case, case) for case in range(len(self.equilibrium.physics.cases))]

    def reading(self, case: int, adjoint: int) -> ResponseValue:
        """The state of a load case, read by the load at the place `adjoint`."""
        physics = self.equilibrium.physics
        u, w = self.vectors[case], self.vectors[adjoint]
        cell_energies = self.equilibrium.stiffness.energies(w, u)
        in_springs = 0.0 if physics.springs is None else w @ (physics.springs.ravel() * u)
        work = self.loads[adjoint] @ u + w @ self.loads[case]
        value = physics.mesh.ranks.sum(work - in_springs - self.moduli.value @ cell_energies)
        # In a compliance the weight is part of both l and f.
        of_weight = (2 if adjoint == case else 1) * self._slope_of_load(case, w)
        return ResponseValue(value, of_weight - self.moduli.slope * cell_energies)

    def slope(self, case: int, adjoint: Array) -> Array:
        """What a function of a case's state gains through that state, given its adjoint state."""
        energies = self.equilibrium.stiffness.energies(adjoint, self.vectors[case])
        return self._slope_of_load(case, adjoint) - self.moduli.slope * energies

    def _slope_of_load(self, case: int, adjoint: Array) -> Array | float:
        """w . f',  which only weight has."""
        physics = self.equilibrium.physics
        if (force := physics.cases[case].body_force) is None:
            return 0.0
        return fading(self.density, self.penalty).slope * force.work(adjoint.reshape(-1, physics.width))

    def carried_by(self, cells: Mask) -> Iterator[LoadCase]:
        """The cases whose strain energy is nearly all in these cells. Under prescribed displacements, none."""
        equilibrium = self.equilibrium
        if equilibrium.physics.supports.prescribed is not None:
            return
        for case, u, compliance in zip(equilibrium.physics.cases, self.vectors, self.compliances, strict=False):
            energies = self.moduli.value * equilibrium.stiffness.energies(u, u)
            if equilibrium.mesh.ranks.sum(energies[cells]) > 0.9 * compliance.value:
                yield case

    def require_carried(self, void: Mask, key: str) -> None:
        """Void is only very soft, so it would carry a load that has no other way to the supports."""
        for case in self.carried_by(void):
            raise InputError(
                f"{key}: a load{f' of case {case.name!r}' if case.name else ''} acts on a void region, "
                "or is cut off from the supports by one. Move the load or the region."
            )
