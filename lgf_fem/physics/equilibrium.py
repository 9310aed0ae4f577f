"""The states of a design under its load cases, and linear responses of those states with their sensitivities.

A linear response is  l . u  for a load case  K u = f.  With the adjoint state  K w = l,

    value = l . u + w . f - w . K u,      sensitivity = -w . K' u + w . f' + l' . u.

The error of this value is the product of the errors of u and w, so a loose solver tolerance is enough.
For compliance  l = f  and  w = u:  there is no second solve. With prescribed displacements it is the work of the
loads less that of the reactions, so that a stiffer part has a lower value either way.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lgf_fem.backends import Engine
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.physics.base import Physics
from lgf_fem.physics.conduction import Conduction
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.interpolation import Share, modulus
from lgf_fem.physics.load_cases import LoadCase
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.physics.settings import Structure
from lgf_fem.physics.vibration import Spectrum, Vibration

# Of a solve's error in the energy norm, unless the study gives its own.
TOLERANCE = 1e-3
# A rough solve has this many times the tolerance, up to a bound.
ROUGH_FACTOR = 10.0
MAX_ROUGH_TOLERANCE = 0.01


def physics_of(settings: Structure, engine: Engine) -> Physics:
    return (Conduction if settings.is_thermal else Elasticity)(settings, engine)


@dataclass
class Solved:
    """What was solved for at one density. At the next, each solve starts from it."""

    # The state of each load case, and then the adjoint state of each probe.
    vectors: list[Array]
    # By the names that responses give them, the adjoint states of loads that change with the design.
    adjoints: dict[str, Array] = field(default_factory=dict)
    spectrum: Spectrum | None = None


class Equilibrium:
    """Solves for the states of a density. All load cases and probes share the solver's set-up."""

    def __init__(self, physics: Physics, *, vibrates: bool = False) -> None:
        self.physics, self.engine, self.mesh = physics, physics.engine, physics.mesh
        self.contrast = physics.settings.material.contrast or physics.default_contrast
        # The vectors l of the linear responses that need an adjoint state.
        self.probes: list[Array] = []
        sliding = physics.supports.sliding_supports
        self.stiffness = self.engine.stiffness(physics.form, physics.fixed, physics.springs, TOLERANCE, sliding)
        self.vibration = Vibration(self.elasticity, self.stiffness) if vibrates else None

    @property
    def elasticity(self) -> Elasticity:
        """For responses that a study may only have with this physics."""
        assert isinstance(self.physics, Elasticity)
        return self.physics

    def add_probe(self, probe: Array) -> int:
        """Have every solve find this adjoint state too. Returns its place among the states."""
        self.probes.append(probe)
        return len(self.physics.cases) + len(self.probes) - 1

    def solve(
        self,
        density: Array,
        penalty: float,
        earlier: Solved | None = None,
        context: Context | None = None,
        *,
        ceiling: float = np.inf,
        rough: bool = False,
    ) -> "States":
        """A solve may end early once its compliance has exceeded `ceiling`."""
        slack = float(np.clip(MAX_ROUGH_TOLERANCE / self.stiffness.tolerance, 1, ROUGH_FACTOR)) if rough else 1.0
        moduli = modulus(density, penalty, self.contrast)
        self.stiffness.set_moduli(moduli.value)
        loads = [case.vector(density, penalty) for case in self.physics.cases]
        earlier, context = earlier or Solved([]), context or Context()
        vectors = self._states(loads, earlier.vectors[: len(loads)], ceiling, slack)
        vectors += self.stiffness.solve_all(self.probes, earlier.vectors[len(loads) :], ceiling)
        return States(self, density, penalty, context, moduli, loads + self.probes, Solved(vectors), earlier)

    def _states(self, loads: list[Array], guesses: list[Array], ceiling: float, slack: float) -> list[Array]:
        if (prescribed := self.physics.supports.prescribed) is None:
            return self.stiffness.solve_all(loads, guesses, ceiling, slack)
        lift, free = prescribed.ravel(), ~self.physics.fixed.ravel()
        of_lift, guesses = self.stiffness.multiply(lift), [free * guess for guess in guesses]
        residuals: list[Array] = [free * (load - of_lift) for load in loads]
        return [lift + state for state in self.stiffness.solve_all(residuals, guesses, slack=slack)]


@dataclass
class States:
    """One density, solved. Responses may solve for more, until the next density is set."""

    equilibrium: Equilibrium
    # On the owned cells.
    density: Array
    penalty: float
    context: Context
    moduli: Share
    # Of the load cases, and then of the probes.
    loads: list[Array]
    solved: Solved
    earlier: Solved
    # What responses hand back beside their values: changes to the adaptive state; and for a constraint that holds in
    # each cell, by its key, each cell's value over the limit.
    updates: list[Adaptive] = field(default_factory=list)
    utilisation: dict[str, Array] = field(default_factory=dict)

    @property
    def vectors(self) -> list[Array]:
        return self.solved.vectors

    @property
    def spectrum(self) -> Spectrum:
        assert self.equilibrium.vibration is not None
        if self.solved.spectrum is None:
            self.solved.spectrum = self.equilibrium.vibration.spectrum(self.density, self.earlier.spectrum)
        return self.solved.spectrum

    def adjoints(self, loads: dict[str, Array], slack: float) -> list[Array]:
        """The states under named loads that change with the design. They may have `slack` times a state's error."""
        equilibrium, free = self.equilibrium, ~self.equilibrium.physics.fixed.ravel()
        acting = {name: on_free for name, load in loads.items() if equilibrium.mesh.ranks.any(on_free := load * free)}
        guesses = [self.earlier.adjoints.get(name) for name in acting]
        states = equilibrium.stiffness.solve_all(list(acting.values()), guesses, slack=slack)
        self.solved.adjoints |= dict(zip(acting, states, strict=True))
        return [self.solved.adjoints[name] if name in acting else np.zeros(len(free)) for name in loads]

    def adjoint(self, name: str, load: Array, slack: float) -> Array:
        return self.adjoints({name: load}, slack)[0]

    @cached_property
    def compliances(self) -> list[ResponseValue]:
        return [self.linear_response(case, case) for case in range(len(self.equilibrium.physics.cases))]

    def linear_response(self, case: int, place: int) -> ResponseValue:
        """l . u  for the state of a load case, where l is the load or probe at this place."""
        physics = self.equilibrium.physics
        u, w = self.vectors[case], self.vectors[place]
        cell_energies = self.equilibrium.stiffness.energies(w, u)
        in_springs = 0.0 if physics.springs is None else w @ (physics.springs.ravel() * u)
        work = self.loads[place] @ u + w @ self.loads[case]
        value = physics.mesh.ranks.sum(work - in_springs - self.moduli.value @ cell_energies)
        # In a compliance the weight is part of both l and f.
        of_load = (2 if place == case else 1) * self._through_load(case, w)
        return ResponseValue(value, of_load - self.moduli.slope * cell_energies)

    def sensitivity(self, case: int, adjoint: Array) -> Array:
        """What a function of a case's state gains through that state, given its adjoint state."""
        energies = self.equilibrium.stiffness.energies(adjoint, self.vectors[case])
        return self._through_load(case, adjoint) - self.moduli.slope * energies

    def _through_load(self, case: int, adjoint: Array) -> Array | float:
        physics = self.equilibrium.physics
        return physics.cases[case].pullback(adjoint.reshape(-1, physics.block_size), self.density, self.penalty)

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
            fault = "acts on a void region, or is cut off from the supports by one. Move the load or the region."
            raise InputError(f"{key}: a load{f' of case {case.name!r}' if case.name else ''} {fault}")
