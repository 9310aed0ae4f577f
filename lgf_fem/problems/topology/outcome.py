"""What a topology run reports of its final design: the fields, the metrics, and the warnings about them."""

from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.errors import SolveError
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Context
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.equilibrium import Equilibrium, Solved
from lgf_fem.problems.base import Fields
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.inspection import inspect
from lgf_fem.problems.density.model import Solution
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.responses.base import Watched
from lgf_fem.responses.feasibility import HOPE
from lgf_fem.responses.on_density import Responses
from lgf_fem.responses.settings import FEASIBILITY_TOL

# A projected design fails if it is so many times as soft when it is thresholded.
MAX_SOFTENING = 1.15
# Beyond this, even a grey design has fallen apart.
MAX_SOFTENING_OF_GREY = 10.0
# The solve of the thresholded design may end once it is known to be so many times as soft.
SOFTENING_CEILING = 100.0
# The part has a skin under its loads, wherever the design has at least this density.
MIN_SKIN_DENSITY = 0.01
# A buckling factor that is lower than the optimizer's by more than this share gets a warning.
MAX_OVERLOOKED = 0.02


@dataclass(frozen=True)
class KeptStates:
    """What the physics keeps of a solve."""

    solved: Solved
    compliances: list[float]
    # As in `States`.
    utilisation: dict[str, Array]


class Outcome:
    def __init__(
        self,
        solution: Solution[KeptStates],
        settings: Topology,
        equilibrium: Equilibrium,
        density_map: DensityMap,
        responses: Responses,
    ) -> None:
        self.solution, self.settings, self.density_map, self.responses = solution, settings, density_map, responses
        self.equilibrium, self.physics, self.mesh = equilibrium, equilibrium.physics, equilibrium.mesh
        self.solved, self.compliances = solution.states.solved, solution.states.compliances
        self.states = self.solved.vectors[: len(self.physics.cases)]
        # The true evaluations that the metrics have taken.
        self.solves = 0

    def fields(self) -> Fields:
        """Stress is the largest over the load cases, and relaxed by the root of the density (Le et al., 2010)."""
        physics, mesh, states = self.physics, self.mesh, self.states
        fields = Fields(cells={"density": self.solution.density.clip(0, 1)})
        if mesh.is_shaped:
            fields.cells["fill"] = mesh.volumes / mesh.cell_size**3
        name, datum = physics.state_name, self.settings.datum
        for index, (case, state) in enumerate(zip(physics.cases, states, strict=True)):
            for label in [name] * (index == 0) + [f"{name}_{case.name}"] * (len(states) > 1):
                fields.nodes[label] = state.reshape(-1, physics.block_size) if physics.block_size > 1 else state + datum
        if self.solved.conduction is not None:
            fields.nodes["temperature"] = self.solved.conduction.vectors[0] + datum
        if self.solved.spectrum is not None:
            shape = self.solved.spectrum.shapes[0].reshape(-1, physics.block_size)
            fields.nodes["vibration"] = shape / self._longest(shape)
        if states and isinstance(physics, Elasticity):
            rises = (self.equilibrium.rise(case, self.solved) for case in range(len(states)))
            stress = np.array(list(map(physics.von_mises, states, rises))).max(axis=0)
            fields.cells["von_mises"] = stress * np.sqrt(fields.cells["density"])
        return fields

    def _longest(self, motion: Array) -> float:
        """Void and nearly empty voxels move as they like, so only the nodes of material count."""
        ranks, engine = self.mesh.ranks, self.physics.engine
        material = self.solution.density * engine.peak_factors()
        in_material = engine.spread(1.0 * (material >= min(0.5, ranks.max(material)))) != 0
        return ranks.max(np.linalg.norm(motion.reshape(-1, self.physics.block_size)[in_material], axis=1))

    def peaks(self, fields: Fields) -> dict[str, float]:
        ranks, found = self.mesh.ranks, {}
        if "von_mises" in fields.cells:
            found["max_displacement"] = max(map(self._longest, self.states))
            found["max_stress"] = ranks.max(fields.cells["von_mises"])
        if temperatures := [values for name, values in fields.nodes.items() if name.startswith("temperature")]:
            found["max_temperature"] = max(map(ranks.max, temperatures))
        return found

    def metrics(self, peaks: dict[str, float]) -> dict[str, float]:
        ranks, solution, cases, carrier = self.mesh.ranks, self.solution, self.physics.cases, self.density_map.carrier
        density = solution.density
        metrics = {
            "volume_fraction": carrier.share(density),
            "volume": self.physics.thickness * ranks.dot(self.mesh.volumes, density),
            "greyness": carrier.greyness(density),
        }
        if cases:
            metrics["compliance"] = self._weighted(self.compliances)
        if (mass_density := self.settings.material.density) is not None:
            metrics["mass"] = mass_density * metrics["volume"]
        metrics |= peaks | self._frequencies() | self._buckling()
        if len(cases) > 1:
            metrics |= {f"compliance_{c.name}": value for c, value in zip(cases, self.compliances, strict=True)}
        if self.settings.constraints:
            metrics["constraint_violation"] = violation = max(0.0, *solution.violations)
            self._judge(violation)
        if self.settings.is_guarded:
            metrics["guarded_buckling_factor"] = 1 - solution.violations[-1]
        if self.settings.goal.needs_modes and metrics["volume_fraction"] < 0.7 * (self.settings.volume_fraction or 0):
            advice = "Say what it carries, with masses or solid."
            self.mesh.notes.warn(f"The design leaves much of its volume unused. {advice}")
        crisp = density >= 0.5
        metrics["thresholded_volume_fraction"] = carrier.share(1.0 * crisp)
        crisp |= self.density_map.site.loaded & (density > MIN_SKIN_DENSITY)
        metrics |= self._thresholded(1.0 * crisp) if cases else {}
        found, notes = inspect(self.density_map, density >= 0.5)
        self.mesh.notes.add(*notes)
        return metrics | found

    def _judge(self, violation: float) -> None:
        notes = self.mesh.notes
        if violation <= FEASIBILITY_TOL:
            # A limit that the solid design space exceeded has been met after all.
            notes[:] = [note for note in notes if not note.text.endswith(HOPE)]
        else:
            advice = f"Loosen it, or allow more {'design space' if self.settings.is_lightest else 'volume'} or solves."
            text = f"The design exceeds a limit of problem.constraints by {violation:.1%}. {advice}"
            if self.settings.is_guarded and violation == self.solution.violations[-1]:
                text = f"The design buckles at {1 - violation:.3g} times its load. Allow more design space or solves."
            notes.fail(text)

    def _weighted(self, compliances: list[float]) -> float:
        return sum(case.weight * value for case, value in zip(self.physics.cases, compliances, strict=True))

    def _frequencies(self) -> dict[str, float]:
        """By a search of its own, which does not only follow the run's modes."""
        density, own, vibration = self.solution.density, self.solved.spectrum, self.equilibrium.vibration
        if vibration is None or own is None:
            return {}
        self.solves += 1
        try:
            self.equilibrium.solve(density, self.solution.penalty, self.solved)
            lowest = vibration.spectrum(density, own, thorough=True).frequencies.tolist()
        except SolveError as error:
            self.mesh.notes.fail(f"The frequencies are the optimizer's own, since a fresh search failed: {error}")
            lowest = own.frequencies.tolist()
        if lowest[0] < (1 - 10 * FEASIBILITY_TOL) * float(own.frequencies[0]):
            text = f"The optimizer overlooked the lowest mode, at {lowest[0]:.4g}. Run it for longer."
            is_missed = any(lowest[0] < one.limit for one in self.settings.constraints if one.kind.needs_modes)
            self.mesh.notes.add(Note.failure(text) if is_missed else Note(text))
        return dict(zip(("frequency", "second_frequency"), lowest, strict=False))

    def _buckling(self) -> dict[str, float]:
        """If the study asks for it: by a search of its own, which knows nothing of the run's modes."""
        if not self.settings.buckles:
            return {}
        self.solves += 1
        context = Context().updated(*(Watched(owner=key) for key in self.settings.held_constraints))
        own = max(one.top for one in self.solved.buckling.values())
        try:
            states = self.equilibrium.solve(
                self.solution.density, self.solution.penalty, replace(self.solved, buckling={}), context
            )
            self.responses.objective(states), list(self.responses.constraints(states))
        except SolveError as error:
            self.mesh.notes.fail(f"The buckling factor is unknown, since a fresh search failed: {error}")
            return {}
        if not (top := max(own, *(one.top for one in states.solved.buckling.values()))):
            return {}
        if self.settings.goal.needs_buckling and top > (1 + MAX_OVERLOOKED) * own:
            self.mesh.notes.warn(f"The optimizer overlooked a mode that buckles at {1 / top:.4g}. Run it for longer.")
        return {"buckling_factor": 1 / top}

    def _remedies(self) -> str:
        if self.settings.is_heated and self.settings.objective in ("compliance", "worst_case"):
            return "objective = 'strain_energy', since compliance counts the work of heat and so shuns warm material"
        if self.settings.manufacturing.draw is not None and self.mesh.dimension == 2:
            return "more volume, since draw leaves a flat part no way to truss itself"
        if self.settings.manufacturing.min_size is not None:
            return "a smaller min_size, or more volume"
        return "projection, " * (not self.settings.projection) + "a finer mesh, more volume or more solves"

    def _thresholded(self, crisp: Array) -> dict[str, float]:
        found = {}
        is_mechanism = self.settings.output is not None
        name = "thresholded_objective" if is_mechanism else "thresholded_compliance"
        self.solves += 1
        uncut = np.inf if self.settings.is_displaced else sum(self.compliances)
        try:
            cut = self.equilibrium.solve(crisp, 3.0, self.solved, ceiling=SOFTENING_CEILING * uncut)
            compliances = [one.value for one in cut.compliances]
            found[name] = self.responses.objective(cut).value if is_mechanism else self._weighted(compliances)
            # The uncut design may hang on the void already. For heat that is in order, since the void conducts.
            hangs = isinstance(self.physics, Elasticity) and any(cut.carried_by(crisp == 0))
            apart = hangs or sum(compliances) > MAX_SOFTENING_OF_GREY * uncut
            if self.settings.projection and not apart and sum(compliances) > MAX_SOFTENING * uncut > 0:
                text = f"the design is {sum(compliances) / uncut - 1:.0%} softer, since it leans on grey cells"
                self.mesh.notes.fail(f"Cut at a density of 0.5, {text}. Try {self._remedies()}.")
        except SolveError:
            apart = True
        if apart:
            text = f"the design falls apart or leaves a load without material, and {name} may be far off"
            self.mesh.notes.fail(f"Cut at a density of 0.5, {text}. Try {self._remedies()}.")
        return found
