"""A wave study as an inversion: its unknown field, its elements, and how its shots share the ranks."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from mpi4py import MPI

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.problems.inverse.model import InverseModel
from lgf_fem.problems.inverse.refinement import RefinedMesh, by_cell_id, with_tolerances_of
from lgf_fem.problems.inverse.time_stepping import Respond, ShotResult, Simulator
from lgf_fem.problems.inverse.unknowns.base import UnknownBlock
from lgf_fem.problems.inverse.unknowns.field import UnknownField
from lgf_fem.problems.inverse.unknowns.joint import Values
from lgf_fem.problems.wave.acoustics import Acoustics
from lgf_fem.problems.wave.settings import Wave
from lgf_fem.problems.wave.shots import SpreadShots
from lgf_fem.problems.wave.spectral import Spectral
from lgf_fem.problems.wave.survey import Survey, frequency_below
from lgf_fem.runtime import memory
from lgf_fem.runtime.compiler import CompilerError

# Without bounds or steps, the time step allows for this share of the lowest slowness of the start.
SLOWNESS_HEADROOM = 0.5
# A rank takes about this many bytes for each cell of a mesh that it has whole.
BYTES_PER_CELL = 8_000
# Shots are spread if that keeps the ranks busy for this share of the time.
MIN_BUSY_SHARE = 0.7
# Within so many cells of a point source the field depends on the mesh, since the true one is singular.
SINGULAR_CELLS = 2.0
# An estimated wavelet may differ from the study's by this many of its periods either way.
WAVELET_PERIODS = 1.0
# Fewer nodes than this in the shortest wave that matters get a note: for linear, quadratic and higher elements.
MIN_WAVE_NODES = (5.0, 3.5, 3.0)


class WaveModel(InverseModel[Wave]):
    def __init__(self, settings: Wave, mesh: DistributedMesh, solver: SolverSettings) -> None:
        self.solver = solver
        remedies = ["the start may be over half a period off: begin with low bands"]
        remedies += ["the source's strength or shape may be another: set estimate"] * (settings.estimate is None)
        self.fit_advice = f"Check the units, the geometry and the cell size. Or else {'; or '.join(remedies)}."
        self.whole = _whole_if_spread(settings, mesh)
        super().__init__(settings, mesh)

    def unknowns(self) -> list[UnknownBlock]:
        (table,) = self.settings.unknowns.values()
        self.medium = UnknownField(table, self.regions, self.settings.quantity)
        self.bands = self.settings.bands
        return [self.medium]

    def _slowness(self, values: Array) -> Array:
        return values if self.settings.speed is None else 1 / values

    def _lowest(self) -> Array:
        """The lowest slowness that each cell may get."""
        medium, bounds = self.medium, self.medium.settings.bounds
        minimum = self._slowness(np.array(bounds or (medium.min_start, medium.max_start))).min()
        lowest = self._slowness(medium.first).copy()
        lowest[medium.cells] = minimum * (1 if bounds or self.settings.time.steps else SLOWNESS_HEADROOM)
        return lowest if medium.true is None else np.minimum(lowest, self._slowness(medium.true))

    def make_simulator(self, split: int) -> Simulator:
        mesh, whole = self.mesh, self.whole
        regions = self.regions if whole is None else Regions(whole)
        simulator = self._build(self.settings, mesh, regions, self._lowest(), split=split)
        if split == 1:
            is_unknown = np.isin(np.arange(len(mesh.cells)), self.medium.cells)
            is_unknown = is_unknown if whole is None else by_cell_id(mesh, is_unknown)[whole.cell_ids] > 0
            self._adopt(simulator, regions, simulator.min_stable_slowness(is_unknown))
        return self._shared(simulator, mesh)

    def halvings(self, level: int) -> int:
        """Spectral elements can be halved without their cells, which are a field's own."""
        return 0 if self.settings.degree and self.medium.is_field else level

    def bytes_on(self, level: int) -> float:
        """Spectral elements need all of the mesh on each rank."""
        return super().bytes_on(level) * (self.mesh.ranks.size if self.settings.degree else 1)

    def refined(self, refined_mesh: RefinedMesh, level: int, values: Values, *, is_truth: bool) -> Simulator:
        mesh, time = refined_mesh.regions.mesh, self.settings.time.model_copy(update={"steps": None})
        settings = self.settings.model_copy(update={"time": time, "memory_limit": None, "layer": self.layer})
        whole = self.whole if mesh is self.mesh else None
        if mesh.cell_count > self.mesh.cell_count:
            whole = _whole_if_spread(settings, mesh)
        regions = refined_mesh.regions if whole is None else Regions(with_tolerances_of(self.mesh, whole))
        finer = {"min_steps": self.steps_on(level), "pieces": 2 ** (level - self.halvings(level))}
        slowness = self._slowness(values[self.medium.name])
        return self._shared(self._build(settings, mesh, regions, slowness, **finer), mesh)

    def _build(
        self, settings: Wave, mesh: DistributedMesh, regions: Regions, lowest: Array, **finer: int
    ) -> Acoustics | Spectral:
        """`regions` are those of this rank's mesh, or of the whole one if the ranks take whole shots."""
        share = 1
        if regions.mesh is not mesh:
            lowest, share = by_cell_id(mesh, lowest)[regions.mesh.cell_ids], mesh.ranks.size
        survey = Survey(settings, regions, lowest, self.sensor_labels, share, **finer)
        if settings.degree is None:
            return Acoustics(survey, self.solver)
        try:
            # A few constants are fitted to the last digit, which single precision would hide.
            return Spectral(survey, quick=self.medium.is_field and (self.solver.tolerance or 1) >= 1e-6)
        except CompilerError as error:
            advice = "Check CC and LGF_CFLAGS."
            raise InputError(f"problem.degree: the kernel cannot be compiled ({error}). {advice}") from None

    def _shared(self, simulator: Acoustics | Spectral, mesh: DistributedMesh) -> Simulator:
        """As a simulator of the study's unknown, on each rank's share of the mesh."""
        shared = simulator if simulator.mesh is mesh else SpreadShots(simulator, mesh, simulator.mesh)
        return shared if self.settings.speed is None else _BySpeed(shared)

    def _adopt(self, simulator: Acoustics | Spectral, regions: Regions, minimum: float) -> None:
        """Take on what the study's own simulator has found: its regions, the lowest stable slowness, its warnings."""
        settings, mesh = self.settings, self.mesh
        self.selected |= regions.selected
        # The absorbing layer keeps its thickness on finer levels.
        self.layer = max(axis.layer * axis.size for axis in simulator.axes) if isinstance(simulator, Spectral) else None
        mesh.notes.add(*regions.mesh.notes)
        self.medium.confine(*((minimum, np.inf) if settings.speed is None else (0.0, 1 / minimum)))
        self._check_sources(simulator.signals, simulator.times)
        if fixed := list(compress(settings.sensor_names, simulator.is_sensor_fixed)):
            mesh.notes.warn(f"On the fixed boundary a sensor can only read 0: {', '.join(fixed[:8])}. Move it inside.")

    def usable(self, measured: Array) -> Array:
        settings, mesh = self.settings, self.mesh
        sensors = np.array([mesh.frame.point(point, "") for point in settings.sensor_points])
        offsets = np.full((len(settings.shots), len(sensors)), np.inf)
        for source, shot in zip(settings.sources, settings.shot_of_each, strict=True):
            row = offsets[settings.shots.index(shot)]
            np.minimum(row, np.linalg.norm(sensors - mesh.frame.point(source.at, ""), axis=1), out=row)
        has_readings = ~np.isnan(measured).all(axis=1)
        near = SINGULAR_CELLS * mesh.cell_size * (mesh.dimension > 1)
        drops_near = settings.degree is not None and np.any(has_readings & (offsets >= near))
        minimum = near * drops_near if settings.min_offset is None else settings.min_offset
        if not np.any(has_readings & (offsets >= minimum)):
            raise InputError("problem.min_offset: this leaves out every trace.")
        if count := int(np.sum(has_readings & (offsets < minimum))):
            traces = f"The traces within {minimum:.3g} of their source, {count:,} in all,"
            mesh.notes.info(f"{traces} are left out; see min_offset.")
        if settings.min_offset is None and np.any(has_readings & (minimum <= offsets) & (offsets < near)):
            advice = f"That can widen the error bars; leave such traces out with min_offset = {near:.3g}."
            mesh.notes.warn(f"A sensor lies so near a source that its trace depends on the mesh. {advice}")
        return np.where(offsets[:, None] < minimum, np.nan, measured)

    def _check_sources(self, signals: Array, times: Array) -> None:
        settings, mesh = self.settings, self.mesh
        usual, high = (frequency_below(signals, times, share) for share in (0.5, 0.99))
        intervals = np.diff(np.unique(self.readings.times if self.readings else times))
        if settings.estimate == "wavelet":
            spacing = max(0.4 / frequency_below(signals, times, 0.9999), times[1])
            count = min(int(np.ceil(min(WAVELET_PERIODS / usual, times[-1] / 8) / spacing)), 20)
            self.delays = spacing * np.arange(-count, count + 1)
        elif settings.estimate == "gain":
            self.delays = np.zeros(1)
        if len(intervals) and (interval := float(np.median(intervals))) * usual > 0.5:
            sampled = f"The readings are {interval:g} apart, and the sources' period is about {1 / usual:.3g}."
            mesh.notes.warn(f"{sampled} Check the unit of time.")
        # Synthetic readings come from the same mesh, and are fitted however coarse it is.
        sizes = mesh.cell_size * (mesh.volumes * mesh.cell_count / mesh.ranks.sum(mesh.volumes)) ** (1 / mesh.dimension)
        nodes = mesh.order / (high * mesh.ranks.max(self._slowness(self.medium.first) * sizes))
        if settings.measurements is not None and nodes < MIN_WAVE_NODES[min(settings.degree or mesh.order, 3) - 1]:
            coarse = f"The mesh has only {nodes:.1f} nodes in the shortest wave, of frequency {high:.3g}."
            mesh.notes.info(f"{coarse} Its error will widen the error bars, or fail the fit.")


class _BySpeed(Simulator):
    """A simulator of the slowness, for an unknown that is the speed."""

    def __init__(self, inner: Simulator) -> None:
        self.inner, self.times, self.shots, self.name = inner, inner.times, inner.shots, inner.name

    def run(self, values: Values, respond: Respond, *, derive: bool, shots: range | None = None) -> ShotResult:
        slowness = 1 / values["speed"]
        outcome = self.inner.run({"slowness": slowness}, respond, derive=derive, shots=shots)
        return replace(outcome, gradient={"speed": -(slowness**2) * outcome.gradient["slowness"]} if derive else {})

    def merged(self, by_shot: dict[int, Any]) -> list[Any]:
        return self.inner.merged(by_shot)

    def on_nodes(self, last: dict[int, Array]) -> list[Array]:
        return self.inner.on_nodes(last)


def _whole_if_spread(settings: Wave, mesh: DistributedMesh) -> DistributedMesh | None:
    """Ranks take whole shots if that keeps most of them busy and the mesh fits. Otherwise they share each shot."""
    ranks, shots = mesh.ranks, len(settings.shots)
    if ranks.size == 1 or not settings.sensors:
        return None
    busy = shots / (ranks.size * -(-shots // ranks.size))
    if settings.degree is not None and busy < MIN_BUSY_SHARE:
        mesh.notes.info(f"Spectral elements give each rank whole shots, so {ranks.size} ranks are idle at times.")
    needed = BYTES_PER_CELL * mesh.order**mesh.dimension * mesh.cell_count * ranks.size
    fits = needed < memory.available_to(ranks) / 2
    pays = busy >= MIN_BUSY_SHARE and fits and settings.memory_limit is None
    return mesh.whole(Ranks(MPI.COMM_SELF)) if settings.degree is not None or pays else None
