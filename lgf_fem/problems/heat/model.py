"""A heat study as an inversion: which of its materials and signals are unknown, and its time steps."""

from functools import cached_property

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array
from lgf_fem.problems.heat.conditions import knots_of
from lgf_fem.problems.heat.conduction import HeatStepper
from lgf_fem.problems.heat.initial import require_capacity, require_initial
from lgf_fem.problems.heat.pulses import split_for_pulses
from lgf_fem.problems.heat.settings import Boundary, ByTemperature, Heat, HeatSource, Sides
from lgf_fem.problems.inverse.materials import on_cells
from lgf_fem.problems.inverse.model import InverseModel
from lgf_fem.problems.inverse.refinement import RefinedMesh
from lgf_fem.problems.inverse.settings import Unknown, UnknownSignal
from lgf_fem.problems.inverse.signals import Sampling, series_of
from lgf_fem.problems.inverse.unknowns.base import Transform, UnknownBlock
from lgf_fem.problems.inverse.unknowns.curve import Curve
from lgf_fem.problems.inverse.unknowns.field import UnknownField
from lgf_fem.problems.inverse.unknowns.joint import Values

# Without `time.steps` there is one for each reading and two for each interval of a table of heat input, within these
# limits; and at least so many for each knot.
MIN_DEFAULT_STEPS = 200
MAX_DEFAULT_STEPS = 2000
STEPS_PER_KNOT = 4


class HeatModel(InverseModel[Heat]):
    simulator: HeatStepper
    has_few_modes = True
    fit_advice = (
        "Check the units, the time's origin, the sensors' positions, the boundaries and the start. Or else the mesh is "
        "too coarse between a boundary and the sensors: try smaller cells."
    )

    def __init__(self, settings: Heat, mesh: DistributedMesh, solver: SolverSettings) -> None:
        require_capacity(settings)
        self.solver = solver
        self.order = 1 if settings.time is None else settings.time.order or 2
        # The conductivity and the capacity, unless they are unknown.
        self.known: Values = {}
        super().__init__(settings, mesh)

    def unknowns(self) -> list[UnknownBlock]:
        settings, blocks = self.settings, list[UnknownBlock]()
        require_initial(settings, self.readings)
        for name, table in (("conductivity", settings.conductivity), ("capacity", settings.capacity)):
            if isinstance(table, Unknown):
                blocks.append(UnknownField(table, self.regions, name))
            elif not isinstance(table, ByTemperature):
                ones = np.ones(len(self.mesh.cells))
                self.known[name] = on_cells(table, self.regions, f"problem.{name}") if table else ones
            elif table.start is None:
                self.known[name] = np.array(table.values)
            else:
                knots, ranks = np.array(table.temperatures), self.mesh.ranks
                curve = Curve(name, ranks, Transform("log"), table.start, table.bounds, "temperature", knots)
                curve.true = np.array(table.true) if table.true else None
                blocks.append(curve)
        materials = self.known | {block.name: block.first for block in blocks}
        return blocks + [self._signal(key, name, table, materials) for key, (name, table) in settings.signals.items()]

    def _signal(self, key: str, name: str, table: UnknownSignal, materials: Values) -> Curve:
        end = self.settings.time.end or 0.0 if self.settings.time else 0.0
        knots, is_film = knots_of(table, end), key.endswith("convection")
        if knots is not None and (knots[1] <= 0 or knots[-2] >= end):
            raise InputError(f"{key}.knots: some of them lie outside the run, which goes from 0 to {end:g}.")
        if is_film and min([table.start, *(table.bounds or [])]) < 0:
            raise InputError(f"{key}: a film coefficient cannot be negative.")
        times = np.linspace(0, end, 1001 if end else 1)
        with within(f"{key}.true"):
            true = None if table.true is None else series_of(table.true, Sampling(times))
        film, flux = self._usual_sizes(materials, end)
        if not is_film:
            size = flux / (self._thickness if key.endswith("value") else 1.0)
            size = float(np.abs(true).max()) if true is not None and self.readings is None else size
            transform = Transform("linear", _rounded(max(size, abs(table.start)) or 1.0))
        elif table.start > 0 and (table.bounds or [1])[0] > 0:
            transform = Transform("log")
        else:
            transform = Transform("sinh", _rounded(min(table.start or film, film)))
        axis = "" if knots is None else "time"
        curve = Curve(name, self.mesh.ranks, transform, table.start, table.bounds, axis, knots)
        curve.smoothing = table.smoothing
        if true is not None:
            curve.true = np.array([true.mean()]) if knots is None else np.interp(knots, times, true)
            curve.truth = (times, true)
        return curve

    @property
    def is_linear(self) -> bool:
        are_inflows = all(block.name.startswith(("flux_", "source_")) for block in self.unknown.blocks)
        return are_inflows and not isinstance(self.settings.conductivity, ByTemperature)

    @property
    def _thickness(self) -> float:
        return float((self.mesh.high - self.mesh.low).min())

    def _usual_sizes(self, materials: Values, end: float) -> tuple[float, float]:
        """A film coefficient that matters in this body and time, and a flux that could cause the readings."""
        ranks, length, readings = self.mesh.ranks, self._thickness, self.readings
        conductivity, capacity = (
            np.exp(ranks.sum(np.log(materials[name])) / ranks.sum(len(materials[name])))
            for name in ("conductivity", "capacity")
        )
        film = min(np.sqrt(conductivity * capacity / end), capacity * length / end) if end else conductivity / length
        if readings is None:
            return film, film
        is_flux, present = self.settings.is_flux, ~np.isnan(readings.values)
        fluxes, temperatures = readings.values[present & is_flux], readings.values[present & ~is_flux]
        if len(fluxes):
            return film, float(np.abs(fluxes).max())
        is_fixed = any(boundary.temperature is not None for boundary in self.settings.boundaries)
        return film, max(film, is_fixed * conductivity / length) * float(np.ptp(temperatures) or 1.0)

    def _steps(self) -> int:
        time, readings = self.settings.time, self.readings
        assert time is not None and time.end is not None
        if readings is None:
            return time.steps or MIN_DEFAULT_STEPS // 2
        knots = max((len(block.first) for block in self.unknown.blocks if block.is_history), default=0)
        intervals = np.diff(np.unique(readings.times))
        count = max(round(time.end / np.median(intervals)), 1) if len(intervals) else 1
        inflows = [one.flux for one in self.settings.boundaries] + [one.value for one in self.settings.sources]
        tables = [np.array(one) for one in inflows if isinstance(one, list)]
        briefest = min((np.diff(table[:, 0]).min(initial=np.inf) for table in tables), default=np.inf)
        for_inflows = min(round(2 * time.end / briefest), MAX_DEFAULT_STEPS)
        wanted = max(MIN_DEFAULT_STEPS, STEPS_PER_KNOT * (knots - 1), for_inflows)
        # A whole multiple keeps the steps on the readings.
        return time.steps or min(count * -(-wanted // count), MAX_DEFAULT_STEPS)

    def _times(self, split: int) -> Array:
        time = self.settings.time
        return np.zeros(1) if time is None else np.linspace(0, time.end or 0, split * self._steps() + 1)

    def make_simulator(self, split: int, settings: Heat | None = None) -> HeatStepper:
        settings, times = settings or self.settings, self._times(split)
        return HeatStepper(settings, self.regions, self.solver, times, self.order, self.known, self.sensor_labels)

    def refined(self, mesh: RefinedMesh, level: int, values: Values, *, is_truth: bool) -> HeatStepper:
        # It keeps no states, since it needs no gradient.
        settings = (self._true_settings if is_truth else self.settings).model_copy(update={"memory_limit": None})
        known = {
            name: own if isinstance(table, ByTemperature) else mesh.material(name, table or [], own)
            for name, own in self.known.items()
            for table in [getattr(settings, name)]
        }
        times = self._times(2**level * self._split_for_pulses)
        return HeatStepper(settings, mesh.regions, self.solver, times, 2, known, self.sensor_labels)

    @cached_property
    def _split_for_pulses(self) -> int:
        """A study without measurements is refined for its truth."""
        settings = self._true_settings if self.settings.measurements is None else self.settings
        return split_for_pulses(settings, self.regions, self.simulator.times)

    def steps_on(self, level: int) -> int:
        return super().steps_on(level) * self._split_for_pulses

    @property
    def _true_settings(self) -> Heat:
        """A true signal acts as it is given, and not through the knots."""

        def known[Table: (Boundary, HeatSource, Sides)](table: Table) -> Table:
            return table.model_copy(update={key: one.true for key, one in table if isinstance(one, UnknownSignal)})

        settings = self.settings
        changes = {key: [known(table) for table in getattr(settings, key)] for key in ("boundaries", "sources")}
        return settings.model_copy(update=changes | {"sides": settings.sides and known(settings.sides)})

    def truth(self) -> tuple[HeatStepper, Values]:
        simulator = self.make_simulator(1, self._true_settings) if self.settings.signals else self.simulator
        return simulator, self._true_values

    def derived(self, values: Values) -> dict[str, float]:
        """The diffusivity of each region that has one; and in 1D the resistance and the capacity of the whole."""
        if self.unknown.fields or isinstance(self.settings.conductivity, ByTemperature):
            return {}
        mesh, ranks, figures = self.mesh, self.mesh.ranks, dict[str, float]()
        conductivity, capacity = ((self.known | values)[name] for name in ("conductivity", "capacity"))
        for block in self.materials if self.settings.time else ():
            for index, region in enumerate(block.settings.regions):
                ratios = (conductivity / capacity)[block.cells[block.owners == index]]
                if self._is_uniform(block, index):
                    figures.setdefault(f"diffusivity_{region}", ranks.max(ratios))
        for block in self.materials if mesh.dimension == 1 else ():
            mixed = self._own_mesh.unknown(block, values[block.name])
            name, density = ("resistance", 1 / mixed) if block.name == "conductivity" else ("areal_capacity", mixed)
            figures[name] = ranks.dot(mesh.volumes, density)
        return figures

    @cached_property
    def _own_mesh(self) -> RefinedMesh:
        """A layer counts with the thickness that the study gives it, whatever the cells."""
        return RefinedMesh(self.regions, 0)

    def _is_uniform(self, block: UnknownField, region: int) -> bool:
        """Whether the other property has one value all over a region, whatever the variables."""
        other_name, ranks = "capacity" if block.name == "conductivity" else "conductivity", self.mesh.ranks
        other = next((one for one in self.materials if one is not block), None)
        labels = (self.known[other_name] if other is None else other.first).copy()
        if other is not None:
            labels[other.cells] = -1 - other.owners
        within_region = labels[block.cells[block.owners == region]]
        return ranks.min(within_region) == ranks.max(within_region)

    def weigh(self, errors: Array) -> Array:
        return np.array([self.simulator.norm(row) for row in errors])

    def known_fields(self, values: Values, last: list[Array]) -> dict[str, Array]:
        if (law := self.simulator.law) is None:
            return {"conductivity": self.known["conductivity"]} if "conductivity" in self.known else {}
        return {"conductivity": np.interp(law.means(last[0]), law.knots, (self.known | values)["conductivity"])}


def _rounded(size: float) -> float:
    """To a power of two, so that it is the same on any number of ranks."""
    return float(2.0 ** np.round(np.log2(size)))
