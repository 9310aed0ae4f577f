"""The forward model of an inversion: its unknowns, and its simulator on the study's own mesh and on finer ones."""

from dataclasses import dataclass

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.settings import MAX_STEPS
from lgf_fem.problems.base import Model
from lgf_fem.problems.inverse.faceting import rounded
from lgf_fem.problems.inverse.measured import gather
from lgf_fem.problems.inverse.refinement import RefinedMesh, counts_after
from lgf_fem.problems.inverse.settings import Inversion
from lgf_fem.problems.inverse.time_stepping import Simulator
from lgf_fem.problems.inverse.unknowns.base import UnknownBlock
from lgf_fem.problems.inverse.unknowns.field import UnknownField
from lgf_fem.problems.inverse.unknowns.joint import Unknowns, Values
from lgf_fem.problems.memory_estimate import memory_estimate
from lgf_fem.runtime import memory


@dataclass(frozen=True)
class RefinementBudget:
    """How often cells and steps may be halved to find their error. Work is counted in nodes times steps."""

    max_level: int = 4
    max_work: float = 5e7
    # A step costs so many nodes more, and setting up costs so many steps.
    step_overhead: int = 500
    setup_steps: int = 200
    cost_of_node_in_3d: int = 25

    def allows(self, level: int, nodes: float, dimension: int, steps: int, shots: int) -> bool:
        of_step = nodes * (self.cost_of_node_in_3d if dimension == 3 else 1) + self.step_overhead
        work = of_step * (steps * shots + self.setup_steps)
        return level == 1 or (level <= self.max_level and work <= self.max_work and steps <= MAX_STEPS)


BUDGET = RefinementBudget()


class ForwardModel[Settings: Inversion](Model):
    """A kind of inversion says what is unknown, and how to simulate. Level n halves cells and steps n times."""

    mesh: DistributedMesh
    solver: SolverSettings
    # What to try if a fit is poor.
    fit_advice: str

    def __init__(self, settings: Settings, mesh: DistributedMesh) -> None:
        gathered = mesh.ranks.on_root(lambda: gather(settings))
        self.settings: Settings = gathered.settings
        self.mesh, self.readings, self.regions = mesh, gathered.readings, Regions(mesh)
        mesh.notes.add(*gathered.notes)
        self.selected, self.columns = self.regions.selected, settings.columns
        self.unknown = Unknowns(self.unknowns(), mesh.ranks)
        self.materials = [block for block in self.unknown.blocks if isinstance(block, UnknownField)]
        self.simulator = self.make_simulator(1)
        if settings.time is not None and not (settings.time.end and settings.time.steps):
            times = self.simulator.times
            mesh.notes.info(f"The time stepping goes to {times[-1]:g} in {len(times) - 1:,} steps.")

    def unknowns(self) -> list[UnknownBlock]:
        raise NotImplementedError

    def make_simulator(self, split: int) -> Simulator:
        """With each step of the study split in so many."""
        raise NotImplementedError

    def refined(self, mesh: RefinedMesh, level: int, values: Values, *, is_truth: bool) -> Simulator:
        """Of second order, and with the time step halved `level` times. It needs to run only for these values."""
        raise NotImplementedError

    def halvings(self, level: int) -> int:
        """How often a level halves the edges of the mesh."""
        return level

    def steps_on(self, level: int) -> int:
        return 2**level * (len(self.simulator.times) - 1)

    def bytes_on(self, level: int) -> float:
        return memory_estimate(self.settings, self.solver, counts_after(self.mesh, self.halvings(level)))

    def truth(self) -> tuple[Simulator, Values]:
        return self.simulator, self._true_values

    @property
    def _true_values(self) -> Values:
        return {block.name: block.true for block in self.unknown.blocks if block.true is not None}

    def derived(self, values: Values) -> dict[str, float]:
        """Figures that follow from the unknowns, and get standard errors like them."""
        return {}

    @property
    def sensor_labels(self) -> list[str]:
        locations = self.readings.locations if self.readings else {}
        return [
            f"problem.sensors.{name}" + (f", read in {locations[column]}" if column in locations else "")
            for name, column in zip(self.settings.sensor_names, self.columns, strict=False)
        ]

    def forward(self, values: Array) -> list[Array]:
        """The record of each shot, without a gradient."""
        return self.simulator.records(self.unknown.named(values))

    def affords(self, level: int) -> bool:
        mesh = self.mesh
        nodes = mesh.ranks.sum(mesh.owned) * 2 ** (mesh.dimension * level)
        is_cheap = BUDGET.allows(level, nodes, mesh.dimension, self.steps_on(level), len(self.simulator.shots))
        return is_cheap and self.bytes_on(level) <= memory.available_to(mesh.ranks)

    def on_level(self, level: int, values: Values | None) -> tuple[Simulator, Values]:
        """A simulator of second order in space and time, and the values for it. None stands for the true ones."""
        if halvings := self.halvings(level):
            what = "a mesh with half the cell size, which the mesh's own error is measured by,"
            advice = "Use fewer cells, or more memory or machines."
            if self.unknown.fields:
                advice += " With uncertainty_rank = 0 a field has no error bars, and needs none."
            memory.require(self.bytes_on(level), memory.available_to(self.mesh.ranks), what, advice)
        return self._on(RefinedMesh(self.regions, halvings), level, values)

    def on_rounded(self, values: Values) -> tuple[Simulator, Values] | None:
        """As on level 0, but with the surface that the mesh's facets stand for. None if that is theirs."""
        if (regions := rounded(self.regions)) is None:
            return None
        return self._on(RefinedMesh(self.regions, 0, regions), 0, values)

    def _on(self, mesh: RefinedMesh, level: int, values: Values | None) -> tuple[Simulator, Values]:
        fine = dict(self._true_values if values is None else values)
        for block in self.materials:
            if values is None:
                fine[block.name] = mesh.material(block.name, block.settings.true or [], fine[block.name])
            else:
                fine[block.name] = mesh.unknown(block, fine[block.name])
        return self.refined(mesh, level, fine, is_truth=values is None), fine
