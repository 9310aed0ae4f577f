"""An inversion: from the variables to the values of the unknowns, and from those to misfit plus penalties.

The whole time march, forwards and backwards, is one block of the tape.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.settings import MAX_STEPS
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.continuation.staged import Staged
from lgf_fem.optim.records import Evaluation, Sample
from lgf_fem.optim.serialization import storable
from lgf_fem.optim.tape import Pullback, in_any_context, record
from lgf_fem.problems.base import Defaults, Fields, Findings
from lgf_fem.problems.inverse.faceting import rounded
from lgf_fem.problems.inverse.fitting import Fitting
from lgf_fem.problems.inverse.measured import Readings, gather
from lgf_fem.problems.inverse.misfit import Comparison, FieldMisfit, SensorMisfit
from lgf_fem.problems.inverse.noise import noise_of
from lgf_fem.problems.inverse.refinement import RefinedMesh, census_after
from lgf_fem.problems.inverse.regularisation import Penalties, SmoothingWeight
from lgf_fem.problems.inverse.settings import Inversion
from lgf_fem.problems.inverse.time_stepping import Simulator
from lgf_fem.problems.inverse.uncertainty.discretisation import LEAST_NOISE, extrapolate
from lgf_fem.problems.inverse.uncertainty.judge import Judge
from lgf_fem.problems.inverse.uncertainty.linearised import Linearised
from lgf_fem.problems.inverse.uncertainty.smoothing import choose_smoothing
from lgf_fem.problems.inverse.unknowns.base import UnknownBlock
from lgf_fem.problems.inverse.unknowns.field import UnknownField
from lgf_fem.problems.inverse.unknowns.joint import Unknowns, Values
from lgf_fem.problems.memory_estimate import memory_estimate
from lgf_fem.problems.taped import TapedModel
from lgf_fem.runtime import memory

# The fit is at the noise level when the residual's root mean square is at most this many deviations.
DISCREPANCY = 1.02
# A field has settled once chi squared over 2, with its penalty, has changed by less than this in so many solves.
SETTLED = (0.25, 10)
# traces.csv has about this many rows at most.
MOST_ROWS = 300_000
# To find their error, cells and steps are halved at most so often. From the second time on, the nodes times the steps
# of all shots must stay within this work.
MOST_LEVELS = 4
MOST_WORK = 5e7
# In that, a step costs so many nodes more, setting up costs so many steps, and a node in 3D costs so many others.
STEP_OVERHEAD = 500
SETUP_STEPS = 200
COST_IN_3D = 25


@storable
@dataclass(frozen=True)
class Plateau(Adaptive):
    """The objective has stayed near this value for so many kept solves."""

    objective: float = np.inf
    solves: float = 0.0


@dataclass(frozen=True)
class Fit:
    """`field` has the values of all unknowns. The dictionaries are by shot, for those that this rank ran."""

    field: Array
    misfit: float
    last: dict[int, Array]
    compared: dict[int, Comparison]
    # Which band of frequencies the misfit is of; None for all.
    band: int | None = None


class InverseModel[Settings: Inversion](TapedModel[Fit]):
    """A kind of inversion says what is unknown, and how to simulate."""

    mesh: DistributedMesh
    solver: SolverSettings
    # Upper frequencies of the stages before the last, and the delays of an estimated source.
    bands: list[float]
    delays: Array | None = None
    # Whether the readings see so little of a field that the penalty which their noise sets can hold the rest.
    has_few_modes = False
    # What to try if a fit is poor.
    fit_advice: str

    def __init__(self, settings: Settings, mesh: DistributedMesh) -> None:
        gathered = mesh.ranks.on_root(lambda: gather(settings))
        self.settings: Settings = gathered.settings
        self.mesh, self.readings, self.regions = mesh, gathered.readings, Regions(mesh)
        mesh.notes.add(*gathered.notes)
        self.selected, self.columns, self.bands = self.regions.selected, settings.columns, []
        self.unknown = unknown = Unknowns(self.unknowns(), mesh.ranks)
        self.march = self.simulator(1)
        if settings.time is not None and not (settings.time.end and settings.time.steps):
            mesh.notes.info(f"The march goes to {self.march.times[-1]:g} in {len(self.march.times) - 1:,} steps.")
        self.ids, self.start, self.domain = unknown.ids, unknown.start, unknown.domain()
        self.materials = [block for block in unknown.blocks if isinstance(block, UnknownField)]
        self.shown = next((block.name for block in (*unknown.fields, *self.materials)), self.march.name)
        self.misfit = self._compare_with_sensors() if settings.sensors else self._compare_everywhere()
        self.penalties = Penalties(unknown, self.misfit if isinstance(self.misfit, SensorMisfit) else None)
        self.continuation = Staged(1 + len(self.bands) + bool(self.penalties.open))
        self.defaults = Defaults("descent", 200 + 200 * bool(self.penalties.histories), 1e-5, unknown.step)
        self.functional = record(self.start, mesh.ranks, in_any_context(unknown), (self._solve, self._penalize))
        self.findings = Findings()
        for name in self.penalties.loose if self.readings else ():
            mesh.notes.info(
                f"{name} is free in each cell. To hold it, state the noise; or for one value, give regions."
            )

    def unknowns(self) -> list[UnknownBlock]:
        raise NotImplementedError

    def simulator(self, split: int) -> Simulator:
        """With each step of the study split in so many."""
        raise NotImplementedError

    def refined(self, mesh: RefinedMesh, level: int, values: Values, *, is_truth: bool) -> Simulator:
        """Of second order, and with the time step halved `level` times. It needs to run only for these values."""
        raise NotImplementedError

    def halvings(self, level: int) -> int:
        """How often a level halves the edges of the mesh."""
        return level

    def steps_on(self, level: int) -> int:
        return 2**level * (len(self.march.times) - 1)

    def bytes_on(self, level: int) -> float:
        return memory_estimate(self.settings, self.solver, census_after(self.mesh, self.halvings(level)))

    def truth(self) -> tuple[Simulator, Values]:
        return self.march, self._true_values

    @property
    def _true_values(self) -> Values:
        return {block.name: block.true for block in self.unknown.blocks if block.true is not None}

    def derived(self, values: Values) -> dict[str, float]:
        """Figures that follow from the unknowns, and get standard errors like them."""
        return {}

    def usable(self, measured: Array) -> Array:
        """With NaN for the readings that the model cannot be held against. Indexed by shot, time and sensor."""
        return measured

    def weigh(self, errors: Array) -> Array:
        """The norm in which a state that is known everywhere is compared, applied to each row."""
        return errors

    def known_fields(self, values: Values, last: list[Array]) -> dict[str, Array]:
        """Further cell fields for the results."""
        return {}

    @property
    def sensor_labels(self) -> list[str]:
        places = self.readings.places if self.readings else {}
        return [
            f"problem.sensors.{name}" + (f", read in {places[column]}" if column in places else "")
            for (name, _), column in zip(self.settings.positions, self.columns, strict=False)
        ]

    def _require_memory(self, numbers: float) -> None:
        ranks, mend = self.mesh.ranks, "Use fewer steps or sensors."
        memory.require(32 * numbers, memory.available_to(ranks), "problem.time: the readings", mend)

    def _compare_with_sensors(self) -> SensorMisfit:
        march, readings = self.march, self.readings
        held = len(self.columns) // (len(march.shots) if readings else 1)
        self._require_memory(self.mesh.ranks.size * len(march.times) * held)
        readings = readings or Readings(march.times, np.hstack(self._true_records()), {})
        measured = np.array(np.split(readings.values, len(march.shots), axis=1))
        measured = self.usable(measured) if self.readings else measured
        noise = noise_of(self.settings, measured)
        self.mesh.notes.add(*noise.notes)
        self.readings = replace(readings, values=np.zeros((0, 0))) if self.readings else None
        return SensorMisfit(readings.times, measured, noise, march.times, self.bands, self.delays, readings.spans)

    def _compare_everywhere(self) -> FieldMisfit:
        march, mesh = self.march, self.mesh
        self._require_memory(mesh.ranks.sum(mesh.owned) * len(march.times) * len(march.shots))
        step = march.times[1] if len(march.times) > 1 else 1.0
        return FieldMisfit(self._true_records(), self.weigh, step, mesh.ranks)

    def _true_records(self) -> list[Array]:
        self.extra_solves += 1
        return _records(*self.truth())

    def affords(self, level: int) -> bool:
        mesh, steps = self.mesh, self.steps_on(level)
        nodes = mesh.ranks.sum(mesh.owned) * 2 ** (mesh.dimension * level)
        work = (nodes * (COST_IN_3D if mesh.dimension == 3 else 1) + STEP_OVERHEAD) * (
            steps * len(self.march.shots) + SETUP_STEPS
        )
        is_cheap = level == 1 or (level <= MOST_LEVELS and work <= MOST_WORK and steps <= MAX_STEPS)
        return is_cheap and self.bytes_on(level) <= memory.available_to(mesh.ranks)

    def on_level(self, level: int, values: Values | None) -> tuple[Simulator, Values]:
        """As `Refinable` asks."""
        if halvings := self.halvings(level):
            what = "a mesh with half the cell size, which the mesh's own error is measured by,"
            mend = "Use fewer cells, or more memory or machines."
            mend += " With uncertainty_rank = 0 a field has no error bars, and needs none." * bool(self.unknown.fields)
            memory.require(self.bytes_on(level), memory.available_to(self.mesh.ranks), what, mend)
        return self._on(RefinedMesh(self.regions, halvings), level, values)

    def on_rounded(self, values: Values) -> tuple[Simulator, Values] | None:
        """As `Refinable` asks."""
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

    def true_readings(self, noise: float) -> Array:
        """Of a study without measurements, by shot, time and sensor. `noise` is the share that they are to get.

        Where a fit takes the errors of the mesh and the time step out of its march, they are taken out of these too.
        """
        misfit = self.misfit
        assert isinstance(misfit, SensorMisfit)
        if self.unknown.fields:
            return misfit.measured
        allowed = max(noise, LEAST_NOISE)
        found = extrapolate(self, self._fitting, None, lambda _, error: bool(np.linalg.norm(error) <= allowed))
        return misfit.measured + found.residuals * misfit.noise.deviations

    def forward(self, values: Array) -> list[Array]:
        """The record of each shot, without a gradient."""
        return _records(self.march, self.unknown.named(values))

    def _penalize(self, values: Array, context: Context) -> tuple[Array, Pullback]:
        return self.penalties.under(context)(values)

    def _solve(self, values: Array, context: Context) -> tuple[Array, Pullback]:
        band, compared = context.stage if context.stage < len(self.bands) else None, {}

        def respond(shot: int, rows: Array) -> Array:
            comparison = self.misfit(shot, rows, band)
            compared[shot] = replace(comparison, seeds=np.zeros(0))
            return comparison.seeds

        outcome = self.march.run(self.unknown.named(values), respond, derive=True)
        misfit = sum(self.march.merged({shot: one.value for shot, one in compared.items()}))
        self.solution = Fit(values, misfit, outcome.last, compared, band)
        gradient = self.unknown.joined(outcome.gradient)
        return np.array([misfit]), lambda seed: seed * gradient

    @property
    def is_linear(self) -> bool:
        return False

    @cached_property
    def _fitting(self) -> Fitting:
        assert isinstance(self.misfit, SensorMisfit)
        return Fitting(self.unknown, self.domain, self.march, self.misfit, self.is_linear)

    def _count_fitting(self) -> None:
        self.extra_solves += self._fitting.solves
        self._fitting.solves = 0

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        """The smoothing of a history is chosen at the first solve of the last stage, and then stays."""
        updates: list[Adaptive] = []
        if context.stage == self.continuation.stages - 1 and not self.penalties.are_chosen(context):
            updates += choose_smoothing(Linearised(self._fitting, x), self.penalties)
            self._count_fitting()
        evaluation, is_settled = super().evaluate(x, context.updated(*updates)), False
        if self._goes_to_minimum:
            updates.append(plateau := self._plateau(evaluation.objective, context.find(Plateau) or Plateau()))
            is_settled = plateau.solves >= SETTLED[1]
        return replace(evaluation, updates=updates, sufficient=is_settled or self._is_at_noise())

    @property
    def _goes_to_minimum(self) -> bool:
        """Whether a chosen penalty holds every field."""
        return self.has_few_modes and 0 < len(self.penalties.priced) == len(self.unknown.fields)

    def _plateau(self, objective: float, so_far: Plateau) -> Plateau:
        assert isinstance(self.misfit, SensorMisfit)
        if abs(objective - so_far.objective) * self.misfit.scale < SETTLED[0]:
            return Plateau(so_far.objective, so_far.solves + 1)
        return Plateau(objective)

    def _is_at_noise(self) -> bool:
        """A field could go on to fit the noise. Constants cannot, and are best at their minimum."""
        misfit = self.misfit
        if not (isinstance(misfit, SensorMisfit) and misfit.noise.is_stated and self.unknown.fields):
            return False
        if self._goes_to_minimum or self.solved.band is not None:
            return False
        return misfit.deviations_off(self.solved.misfit) <= DISCREPANCY

    def recognises(self, sample: Sample, context: Context) -> bool:
        self.extra_solves += 1
        return bool(np.isclose(self.evaluate(sample.x, context).objective, sample.objective, rtol=1e-4, atol=1e-12))

    def test_context(self, x: Array) -> Context:
        return super().test_context(x).updated(*(SmoothingWeight(owner=block.name) for block in self.penalties.open))

    def conclude(self, x: Array) -> None:
        if isinstance(self.misfit, SensorMisfit):
            parts = self.settings, self._fitting, self.penalties.under(self.solved_at[1])
            judge = Judge(*parts, self, lambda: self.simulator(2), self.derived, self.fit_advice)
            fitted = [one.fitted for one in self.march.merged(self.solved.compared)]
            self.findings = judge(x, fitted, ended_at_noise=self._is_at_noise())
            if judge.defect is not None:
                self._move_to(judge.x, judge.defect)
            self._count_fitting()
            self.mesh.notes.add(*self.findings.notes)

    def _move_to(self, x: Array, defect: Array) -> None:
        """The results become those of the corrected fit."""
        misfit, values, compared = self.misfit, self.unknown(x)[0], dict[int, Comparison]()
        assert isinstance(misfit, SensorMisfit)

        def respond(shot: int, rows: Array) -> None:
            one = misfit(shot, rows)
            compared[shot] = replace(one, seeds=np.zeros(0), fitted=one.fitted + defect[shot] * misfit.noise.deviations)

        self.extra_solves += 1
        outcome = self.march.run(self.unknown.named(values), respond, derive=False)
        residuals = misfit.residuals([one.fitted for one in self.march.merged(compared)])
        self.solution = Fit(values, float(np.sum(residuals**2)) / (2 * misfit.scale), outcome.last, compared)

    def design(self) -> Fields:
        if not self.materials:
            return Fields(nodes={self.shown: self.march.on_nodes(self.solved.last)[0]})
        return Fields(cells={self.shown: self.unknown.named(self.solved.field)[self.shown]})

    def spread(self, name: str, vector: Array) -> Fields:
        shown = next((block for block in self.materials if block.name == self.shown), None)
        return Fields(cells={name: shown.on_cells(vector[self.unknown.places[shown]])} if shown else {})

    def fields(self) -> Fields:
        march, values, fields = self.march, self.unknown.named(self.solved.field), Fields()
        for block in self.materials:
            fields.cells[block.name] = values[block.name]
            if block.true is not None:
                fields.cells[f"true_{block.name}"] = block.true
        last = march.on_nodes(self.solved.last)
        fields.cells |= self.known_fields(values, last) | self.findings.cells
        for shot, state in zip(march.shots, last, strict=True):
            fields.nodes[f"{march.name}_{shot}" if len(march.shots) > 1 else march.name] = state
        return fields

    def metrics(self) -> dict[str, float]:
        metrics, misfit, fit = {"misfit": self.solved.misfit}, self.misfit, self.solved
        if isinstance(misfit, SensorMisfit):
            compared = self.march.merged(fit.compared)
            metrics |= misfit.root_mean_squares([one.fitted for one in compared])
            if misfit.delays is not None and len(misfit.delays) == 1:
                names = [f"gain_{shot}" if len(compared) > 1 else "gain" for shot in self.march.shots]
                metrics |= {name: float(one.factors[0]) for name, one in zip(names, compared, strict=True)}
        metrics |= self.unknown.metrics(fit.field) | self.derived(self.unknown.named(fit.field))
        metrics |= self.penalties.under(self.solved_at[1]).chosen()
        with_errors = {}
        for name, value in metrics.items():
            with_errors[name] = value
            if name in self.findings.errors:
                with_errors[f"{name}_error"] = self.findings.errors[name]
        return with_errors | self.findings.metrics

    def traces(self) -> Any:
        misfit, shots = self.misfit, self.march.shots
        if not isinstance(misfit, SensorMisfit):
            return None
        every = -(-misfit.count // MOST_ROWS) if len(self.columns) > 100 else 1
        if every > 1:
            self.mesh.notes.info(f"traces.csv has one in {every} of the traces.")
        names = [name for name, _ in self.settings.positions]
        compared = self.march.merged(self.solved.compared)
        rows: list[Any] = [("shot", "sensor", "time", "measured", "fitted")]
        for index in range(0, len(self.columns), every):
            shot, sensor = divmod(index, len(names))
            series = np.c_[misfit.times, misfit.measured[shot, :, sensor], compared[shot].fitted[:, sensor]]
            present = series[misfit.present[shot, :, sensor]].tolist()
            rows += [(shots[shot] if len(shots) > 1 else "", names[sensor], *row) for row in present]
        return rows


def _records(march: Simulator, values: Values) -> list[Array]:
    records: dict[int, Array] = {}
    march.run(values, records.__setitem__, derive=False)
    return march.merged(records)
