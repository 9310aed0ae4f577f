"""The states of a design under its load cases, and linear responses of those states with their sensitivities.

A linear response is  l . u  for a load case  K u = f.  With the adjoint state  K w = l,

    value = l . u + w . f - w . K u,      sensitivity = -w . K' u + w . f' + l' . u.

The error of this value is the product of the errors of u and w, so a loose solver tolerance is enough.
For compliance  l = f  and  w = u:  there is no second solve. With prescribed displacements it is the work of the
loads less that of the reactions, so that a stiffer part has a lower value either way.

The load may change with the design in three ways: as a weight, as the strain of heat, and as the inertia of a free
body. A solved temperature has an equilibrium of its own, which is solved first, and whose adjoint state comes last.
"""

from collections.abc import Iterator, Sequence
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
from lgf_fem.physics.families import families
from lgf_fem.physics.free_body import FreeBody, MeanAxes
from lgf_fem.physics.heat_strain import HeatStrain, SheetStress, given_rise, offset_of_field
from lgf_fem.physics.interpolation import Share, fading, modulus, per_volume
from lgf_fem.physics.load_cases import LoadCase
from lgf_fem.physics.modes import BucklingModes
from lgf_fem.physics.response_value import Partials, ResponseValue
from lgf_fem.physics.settings import Structure
from lgf_fem.physics.vibration import Spectrum, Vibration

# Of a solve's error in the energy norm, unless the study gives its own.
TOLERANCE = 1e-3
# That of a temperature which strains the part. Its error counts in full in the strain's responses.
FIELD_TOLERANCE = 1e-4
# A rough solve has this many times the tolerance, up to a bound.
ROUGH_FACTOR = 10.0
MAX_ROUGH_TOLERANCE = 0.01
# A solver may leave out the cells below this density, if void is at least so soft and has no slope by its density.
IDLE_DENSITY = 1e-10
MAX_IDLE_CONTRAST = 1e-9
MIN_IDLE_PENALTY = 2.0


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
    # By the key of their response, their load case and their family.
    buckling: dict[tuple[str, int, int], BucklingModes] = field(default_factory=dict)
    # Of `problem.thermal`.
    conduction: "Solved | None" = None


class Equilibrium:
    """Solves for the states of a density. All load cases and probes share the solver's set-up."""

    def __init__(self, physics: Physics, *, vibrates: bool = False, tolerance: float = TOLERANCE) -> None:
        self.physics, self.engine, self.mesh = physics, physics.engine, physics.mesh
        settings, supports = physics.settings, physics.supports
        self.contrast = settings.material.contrast or physics.default_contrast
        # The vectors l of the linear responses that need an adjoint state.
        self.probes: list[Array] = []
        self.conduction: Equilibrium | None = None
        if isinstance(physics, Elasticity) and physics.conduction is not None:
            self.conduction = Equilibrium(physics.conduction, tolerance=FIELD_TOLERANCE)
        self.heat_strain = HeatStrain(self.elasticity) if settings.is_heated else None
        self.free_body = FreeBody(next(families(self.elasticity))) if settings.inertia_relief else None
        self.at_films = self.engine.node_means(supports.films.nodes) if supports.films else None
        springs = self.free_body.springs if self.free_body else physics.springs
        self.stiffness = self.engine.stiffness(
            physics.form, physics.fixed, springs, tolerance, supports.sliding_supports
        )
        self.vibration = (
            Vibration(next(families(self.elasticity)), self.stiffness, self.free_body) if vibrates else None
        )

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
        earlier, context = earlier or Solved([]), context or Context()
        states = States(self, density, penalty, context, modulus(density, penalty, self.contrast), earlier)
        if self.conduction is not None:
            states.conducted = self.conduction.solve(density, penalty, earlier.conduction, context)
            states.solved.conduction = states.conducted.solved
        loads = [states.load_of(case) for case in range(len(self.physics.cases))]
        states.loads, films = loads + self.probes, self.physics.supports.films
        self.stiffness.prepare(self._idle(density, penalty), states.loads)
        if films is None:
            self.stiffness.set_moduli(states.moduli.value)
        else:
            self.stiffness.set_moduli(states.moduli.value, films.springs(states.film_shares))
            loads = [load + films.load(states.film_shares) for load in loads]
        vectors = self._states(states, loads, earlier.vectors[: len(loads)], ceiling, slack)
        states.solved.vectors = vectors + states.solve_all(self.probes, earlier.vectors[len(loads) :], ceiling)
        return states

    def _idle(self, density: Array, penalty: float) -> Mask | None:
        """The cells that add nothing to any response or sensitivity. A mass in the void would still vibrate."""
        if self.vibration is not None or self.contrast > MAX_IDLE_CONTRAST or penalty < MIN_IDLE_PENALTY:
            return None
        return density < IDLE_DENSITY

    def _states(
        self, states: "States", loads: list[Array], guesses: list[Array], ceiling: float, slack: float
    ) -> list[Array]:
        if (prescribed := self.physics.supports.prescribed) is None:
            return states.solve_all(loads, guesses, ceiling, slack)
        lift, free = prescribed.ravel(), ~self.physics.fixed.ravel()
        of_lift, guesses = self.stiffness.multiply(lift), [free * guess for guess in guesses]
        residuals: list[Array] = [free * (load - of_lift) for load in loads]
        return [lift + state for state in self.stiffness.solve_all(residuals, guesses, slack=slack)]

    def release(self) -> None:
        """Free what only the solves of the present density needed."""
        self.stiffness.release()
        if self.conduction is not None:
            self.conduction.release()

    def rise(self, case: int, solved: Solved) -> Array | float:
        """Of the temperature on each cell."""
        own = self.physics.cases[case]
        rise = given_rise(self.elasticity, own) if own.heating else 0.0
        if not own.is_hot:
            return rise
        assert solved.conduction is not None
        temperatures = per_volume(self.engine.integrate(solved.conduction.vectors[0]), self.mesh.volumes)
        return rise + temperatures + offset_of_field(self.elasticity)


@dataclass
class States:
    """One density, solved. Responses may solve for more, until the next density is set."""

    equilibrium: Equilibrium
    # On the owned cells.
    density: Array
    penalty: float
    context: Context
    moduli: Share
    earlier: Solved
    solved: Solved = field(default_factory=lambda: Solved([]))
    # Of the load cases, and then of the probes.
    loads: list[Array] = field(default_factory=list)
    # Those of `problem.thermal`.
    conducted: "States | None" = None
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

    @cached_property
    def rises(self) -> list[Array | float]:
        """For each load case, that of the temperature on each cell."""
        return [self.equilibrium.rise(case, self.solved) for case in range(len(self.equilibrium.physics.cases))]

    @cached_property
    def film_shares(self) -> Array:
        """A film gives off heat as far as the cells behind it conduct."""
        assert self.equilibrium.at_films is not None
        return self.equilibrium.at_films(self.moduli.value)

    @cached_property
    def mass_shares(self) -> Share:
        """As for a weight, so that a free fall has no stress."""
        return fading(self.density, self.penalty)

    @cached_property
    def axes(self) -> MeanAxes | None:
        body = self.equilibrium.free_body
        return body.axes(self.mass_shares.value) if body else None

    def load_of(self, case: int) -> Array:
        load, strain = (
            self.equilibrium.physics.cases[case].vector(self.density, self.penalty),
            self.equilibrium.heat_strain,
        )
        if strain is not None and isinstance(rise := self.rises[case], np.ndarray):
            return load + strain.load(rise, self.moduli.value)
        return load

    def sheet_stress(self, case: int) -> SheetStress | None:
        """None if the squared von Mises stress is a form of the state alone."""
        strain, rise = self.equilibrium.heat_strain, self.rises[case]
        if strain is None or not strain.physics.is_plane_stress or not isinstance(rise, np.ndarray):
            return None
        return SheetStress(strain, self.vectors[case], rise)

    def solve_all(
        self, loads: list[Array], guesses: Sequence[Array | None], ceiling: float = np.inf, slack: float = 1.0
    ) -> list[Array]:
        """As the stiffness does; for a free body, with its inertia and in its mean axes."""
        stiffness, body, axes = self.equilibrium.stiffness, self.equilibrium.free_body, self.axes
        if body is None or axes is None:
            return stiffness.solve_all(loads, guesses, ceiling, slack)
        guesses = [None if guess is None else body.anchored(guess) for guess in guesses]
        return list(map(axes.centred, stiffness.solve_all(list(map(axes.balanced, loads)), guesses, ceiling, slack)))

    @cached_property
    def compliances(self) -> list[ResponseValue]:
        return [self.linear_response(case, case) for case in range(len(self.equilibrium.physics.cases))]

    def linear_response(self, case: int, place: int) -> ResponseValue:
        """l . u  for the state of a load case, where l is the load or probe at this place."""
        u, w = self.vectors[case], self.vectors[place]
        product, energies = self.stiffness_product(w, u)
        value = self.equilibrium.mesh.ranks.sum(self.loads[place] @ u + w @ self.loads[case] - product)
        of_load = self._through_load(f"{place}", case, w)
        # In a compliance the load is both l and f.
        of_probe = of_load if place == case else self._through_inertia(u, self.loads[place])
        return ResponseValue(value, of_load + of_probe - self.moduli.slope * energies)

    def stiffness_product(self, left: Array, state: Array) -> tuple[float, Array]:
        """This rank's share of  left . K state,  and its derivative by each cell's modulus."""
        physics, energies = self.equilibrium.physics, self._energies(left, state)
        springs = None if physics.supports.films else physics.springs
        in_springs = 0.0 if springs is None else left @ (springs.ravel() * state)
        return float(self.moduli.value @ energies + in_springs), energies

    def sensitivity(self, key: str, partials: dict[int, Partials], slack: float) -> Array:
        """What a function gains through the states of some load cases, by an adjoint solve for each.

        That may have `slack` times a state's error, and starts from the last one of this `key`.
        """
        ranks, free = self.equilibrium.mesh.ranks, ~self.equilibrium.physics.fixed.ravel()
        acting = {case: on_free for case, one in partials.items() if ranks.any(on_free := one.by_state * free)}
        guesses = [self.earlier.adjoints.get(f"{key}.{case}") for case in acting]
        adjoints = dict(zip(acting, self.solve_all(list(acting.values()), guesses, slack=slack), strict=True))
        total = np.zeros(len(self.density))
        for case, one in partials.items():
            adjoint, state = adjoints.get(case, np.zeros(len(free))), self.vectors[case]
            self.solved.adjoints[f"{key}.{case}"] = adjoint
            if case in acting:
                total += self._through_inertia(state, acting[case]) - self.moduli.slope * self._energies(adjoint, state)
            if case in acting or isinstance(one.by_rise, np.ndarray):
                total += self._through_load(key, case, adjoint, one.by_rise, slack)
        return total

    def _energies(self, left: Array, state: Array) -> Array:
        """On each cell, were its modulus 1. A film counts as a part of the cells behind it."""
        equilibrium, films = self.equilibrium, self.equilibrium.physics.supports.films
        energies = equilibrium.stiffness.energies(left, state)
        if films is None or equilibrium.at_films is None:
            return energies
        return energies + equilibrium.at_films.transpose(films.products(left, state))

    def _through_load(
        self, key: str, case: int, adjoint: Array, by_rise: Array | float = 0.0, slack: float = 1.0
    ) -> Array | float:
        """The derivative of the load's work on an adjoint state, and of what depends on the rise itself."""
        equilibrium, own = self.equilibrium, self.equilibrium.physics.cases[case]
        total = own.pullback(adjoint.reshape(-1, equilibrium.physics.block_size), self.density, self.penalty)
        total += self._through_inertia(adjoint, self.loads[case])
        if equilibrium.heat_strain is None or not isinstance(rise := self.rises[case], np.ndarray):
            return total
        works = equilibrium.heat_strain.works(adjoint)
        total += self.moduli.slope * rise * works
        if own.is_hot and self.conducted is not None:
            heat = equilibrium.engine.spread(per_volume(by_rise + self.moduli.value * works, equilibrium.mesh.volumes))
            total += self.conducted.sensitivity(f"{key}.{case}", {0: Partials(heat)}, slack)
        return total

    def _through_inertia(self, state: Array, load: Array) -> Array | float:
        """The derivative of the work, on a state, of the inertia that balances a load."""
        body, axes = self.equilibrium.free_body, self.axes
        if body is None or axes is None:
            return 0.0
        return -self.mass_shares.slope * body.inertia.products(state, axes.acceleration(load))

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
