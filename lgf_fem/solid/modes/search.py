"""The lowest frequency and the buckling factors of the whole, three-dimensional part: the least of any family's."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.physics.families import families
from lgf_fem.physics.free_body import MeanAxes
from lgf_fem.responses.buckling import MAX_STRAIN
from lgf_fem.solid.modes.buckling import Buckling
from lgf_fem.solid.modes.eigenvalues import Eigenpair, NotConverged, SearchBudget, largest
from lgf_fem.solid.modes.kinematics import Continuum, kinematics_of
from lgf_fem.solid.statics import Statics
from lgf_fem.solid.system import System, assemble, times

FREQUENCY_BUDGET = SearchBudget(vectors=6, restarts=500)
# Buckling is ruled out up to the load that gives MAX_STRAIN, and at least up to this many times the load or a limit.
MIN_CEILING = 10.0
# A part that expands freely has no stress but for rounding, which is below this share of that of a held one.
MIN_HEAT_STRESS = 1e-5
NOT_HELD = "Nothing holds the whole part against some rigid motion. Its frequency leaves that out."


@dataclass(frozen=True)
class Mode:
    value: float
    # A row for each owned node, along the file's axes, and scaled to a largest length of 1.
    shape: Array
    # How it moves, as the end of a sentence; and the keys by which a study says that the part cannot.
    manner: str
    keys: list[str]

    @classmethod
    def of(cls, kinematics: Continuum, found: Eigenpair) -> "Mode":
        family, manners = kinematics.family, {}
        if family.is_out_of_plane:
            thickness = kinematics.physics.settings.unit_system.spell(kinematics.physics.thickness, "length", 6)
            manners["held_in_plane"] = f" out of its plane, as a sheet {thickness} thick"
        if family.crossed:
            planes = " and ".join(f"{plane.letter} = {plane.position:g}" for plane in family.crossed)
            manners["held_on_symmetry"] = f" antisymmetrically about {planes}"
        shape = kinematics.displacements(found.vector)
        longest = kinematics.mesh.ranks.max(np.linalg.norm(shape, axis=1))
        return cls(found.value, shape / longest, ",".join(manners.values()), list(manners))


@dataclass(frozen=True)
class Modes:
    # In cycles a unit of time.
    frequency: Mode | None
    # For each load case: the mode; and its factor, or one up to which there is none, or 0 if that is unknown.
    buckling: list[Mode | None]
    factors: list[float]


def lowest_modes(statics: Statics, states: list[tuple[Array, Array]], limit: float = 1.0) -> Modes:
    """`states` are those of the load cases, each with its rise of temperature. `limit` is the highest on buckling.

    The part's notes tell why a mode is None, and whether the part buckles.
    """
    cases = [case.name for case in statics.elasticity.cases]
    vibration = _VibrationSearch(statics)
    buckling = [_BucklingSearch(statics, case, state, limit) for case, state in zip(cases, states, strict=True)]
    searches = [search for search in (vibration, *buckling) if search.is_needed]
    for family in families(statics.elasticity) if searches else ():
        kinematics = kinematics_of(statics, family)
        system = statics if family.is_that_of_the_loads else _system_of(kinematics, statics)
        try:
            for search in searches:
                search.look(kinematics, system)
        finally:
            if system is not statics:
                system.free_memory()
    return Modes(vibration.conclude(), [search.conclude() for search in buckling], [one.factor for one in buckling])


def _system_of(kinematics: Continuum, statics: Statics) -> System:
    # Memory was counted for one set of factors at a time.
    statics.drop_factors()
    family = kinematics.family
    # First-order plate elements lock, and so cannot precondition.
    direct = statics.direct or family.is_out_of_plane
    return System(statics.mesh, kinematics.stiffness(), family.without(family.free_motions), direct=direct)


class _Search:
    """Keeps the lowest mode of the families that it has looked at."""

    is_needed: bool

    def __init__(self, statics: Statics) -> None:
        self.statics, self.physics, self.mesh = statics, statics.elasticity, statics.mesh
        self.lowest: Mode | None = None
        self.has_converged = True

    def look(self, kinematics: Continuum, system: System) -> None:
        try:
            found = self._lowest_of(kinematics, system)
        except NotConverged:
            self.has_converged = False
            return
        if found is not None and (self.lowest is None or found.value < self.lowest.value):
            self.lowest = Mode.of(kinematics, found)

    def _lowest_of(self, kinematics: Continuum, system: System) -> Eigenpair | None:
        raise NotImplementedError

    def _fail(self, sought: str) -> None:
        self.mesh.notes.fail(f"The search for {sought} did not converge, so it is unknown. Try another --cell-size.")


class _VibrationSearch(_Search):
    def __init__(self, statics: Statics) -> None:
        super().__init__(statics)
        density = self.physics.settings.material.density
        self.is_needed = density is not None and bool(density or self.physics.settings.masses)

    def _lowest_of(self, kinematics: Continuum, system: System) -> Eigenpair | None:
        """The largest eigenvalue of  M x = m K x  is  1 / (2 pi frequency)^2."""
        ranks, rigid = self.mesh.ranks, kinematics.family.free_motions
        added = np.repeat(self.physics.loads.point_masses(), system.block_size)
        if not (self.physics.settings.material.density or ranks.any(added * system.free)):
            return None
        matrix = assemble(self.mesh, kinematics.mass(), "baij")

        def mass(shape: Array) -> Array:
            return times(matrix, shape) + added * shape

        # A part that is free to move vibrates about its centre of mass.
        without_momentum = MeanAxes(rigid, mass, ranks).centred if len(rigid) else np.asarray
        try:
            found = largest(system, lambda shape: mass(without_momentum(shape)), FREQUENCY_BUDGET)
        finally:
            matrix.destroy()
        if len(rigid) and not self.physics.settings.inertia_relief:
            self.mesh.notes.info(NOT_HELD)
        if found.value <= 0:
            return None
        return Eigenpair(1 / (2 * np.pi * found.value**0.5), without_momentum(found.vector))

    def conclude(self) -> Mode | None:
        if not self.has_converged:
            self._fail("the lowest frequency")
            return None
        if not self.is_needed:
            self.mesh.notes.info("Without problem.material.density there is no mass and no frequency.")
        elif self.lowest is None:
            self.mesh.notes.info("Nothing that can move has any mass, so there is no frequency.")
        elif self.lowest.manner:
            self.mesh.notes.info(f"At its lowest frequency the part vibrates{self.lowest.manner}.")
        return self.lowest


class _BucklingSearch(_Search):
    def __init__(self, statics: Statics, case: str, state: tuple[Array, Array], limit: float) -> None:
        super().__init__(statics)
        physics, ranks, material = self.physics, self.mesh.ranks, self.physics.settings.material
        self.case, self.state = case, state
        statics.set_state(*state)
        tensors = np.concatenate(list(physics.centre_stresses(state[0], statics.cell_rises())))
        stresses = np.linalg.norm(tensors, axis=(1, 2))
        self.stress_integral = physics.thickness * ranks.dot(stresses, self.mesh.volumes)
        strain = ranks.max(stresses) / material.young
        self.is_needed = strain > MIN_HEAT_STRESS * ranks.max(np.abs(state[1] * (material.expansion or 0.0)))
        self.ceiling = max(MAX_STRAIN / strain if self.is_needed else 0.0, MIN_CEILING * max(limit, 1.0))
        # Some family is only known to have no factor up to this one.
        self.ruled_out_to = np.inf
        # The lowest factor of a sheet in its plane, which guides would not raise.
        self.in_plane = np.inf

    def _lowest_of(self, kinematics: Continuum, system: System) -> Eigenpair | None:
        if self.lowest is not None and self.lowest.value == 0:
            return None
        self.statics.set_state(*self.state)
        family = kinematics.family
        to_beat = np.inf if self.lowest is None else self.lowest.value
        ceiling = self.ceiling if self.lowest is None else to_beat
        # Where one family has no mode, as under tension, its mirror images seldom have one.
        shifted = bool(family.crossed) and self.ruled_out_to < np.inf
        found = Buckling(kinematics, system, self.case).lowest(ceiling, to_beat, self.stress_integral, shifted=shifted)
        if found is None:
            self.ruled_out_to = min(self.ruled_out_to, ceiling)
        elif not family.is_out_of_plane:
            self.in_plane = min(self.in_plane, found.value)
        return found

    @property
    def factor(self) -> float:
        least = min(self.lowest.value if self.lowest else self.ceiling, self.ruled_out_to)
        return float(least) * self.has_converged

    def conclude(self) -> Mode | None:
        lowest, notes = self.lowest, self.mesh.notes
        load = f"the load of case {self.case!r}" if len(self.physics.cases) > 1 else "its load"
        if lowest is not None and lowest.value < 1:
            notes.fail(self._why_it_fails(lowest, load))
        if not self.has_converged:
            self._fail(f"the factor on {load} at which the part buckles")
            return None
        if lowest is None or lowest.value > self.ruled_out_to:
            if self.is_needed:
                notes.info(f"The part does not buckle at up to {self.ruled_out_to:.3g} times {load}.")
            return None
        if lowest.value >= 1 and lowest.manner:
            notes.info(f"At {lowest.value:.3g} times {load} the part would buckle{lowest.manner}.")
        return lowest

    def _why_it_fails(self, lowest: Mode, load: str) -> str:
        text = f"The part buckles at {lowest.value:.3g} times {load}{lowest.manner}."
        if lowest.value == 0:
            text = f"Under {load} the whole part tips over{lowest.manner}, and no support resists that."
        if self.physics.settings.material.young == 1:
            return f"{text} That is with a Young's modulus of 1: give the real one as problem.material.young."
        if lowest.value < self.in_plane < 1:
            return f"{text} In its plane it buckles too, at {self.in_plane:.3g} times that load."
        keys = " or ".join(f"problem.{key} = true" for key in lowest.keys)
        return f"{text} If guides prevent that, say so with {keys}." if keys else text
