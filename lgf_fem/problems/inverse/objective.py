"""The objective of an inversion: from the variables to the values of the unknowns, and on to misfit plus penalties.

All time steps, forwards and backwards, are one block of the tape.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.continuation.staged import Staged
from lgf_fem.optim.records import Evaluation, Sample
from lgf_fem.optim.serialization import storable
from lgf_fem.optim.stages import Pullback, in_any_context
from lgf_fem.optim.tape import record
from lgf_fem.problems.base import Defaults
from lgf_fem.problems.inverse.fitting import Fitting
from lgf_fem.problems.inverse.forward import ForwardModel
from lgf_fem.problems.inverse.measured import Readings
from lgf_fem.problems.inverse.misfit import Comparison, FieldMisfit, SensorMisfit
from lgf_fem.problems.inverse.noise import noise_of
from lgf_fem.problems.inverse.regularisation import Penalties, SmoothingWeight
from lgf_fem.problems.inverse.settings import Inversion
from lgf_fem.problems.inverse.uncertainty.linearised import Linearised
from lgf_fem.problems.inverse.uncertainty.smoothing import choose_smoothing
from lgf_fem.problems.taped import TapedModel
from lgf_fem.runtime import memory

# Morozov's discrepancy principle: a field is fitted until the residual's root mean square is this many deviations.
MAX_DISCREPANCY = 1.02
# A field has settled once chi squared over 2, with its penalty, has changed by less than this in so many solves.
PLATEAU_CHANGE = 0.25
PLATEAU_SOLVES = 10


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


class InverseProblem[Settings: Inversion](ForwardModel[Settings], TapedModel[Fit]):
    # Upper frequencies of the stages before the last, and the delays of an estimated source.
    bands: Sequence[float] = ()
    delays: Array | None = None
    # Whether the readings see so little of a field that the penalty which their noise sets can hold the rest.
    has_few_modes = False

    def __init__(self, settings: Settings, mesh: DistributedMesh) -> None:
        super().__init__(settings, mesh)
        unknown = self.unknown
        self.ids, self.start, self.domain = unknown.ids, unknown.start, unknown.domain()
        self.shown = next((block.name for block in (*unknown.fields, *self.materials)), self.simulator.name)
        self.misfit = self._compare_with_sensors() if settings.sensors else self._compare_everywhere()
        self.penalties = Penalties(unknown, self.misfit if isinstance(self.misfit, SensorMisfit) else None)
        self.continuation = Staged(1 + len(self.bands) + bool(self.penalties.to_choose))
        self.defaults = Defaults("descent", 200 + 200 * bool(self.penalties.histories), 1e-5, unknown.step)
        self.functional = record(self.start, mesh.ranks, in_any_context(unknown), (self._solve, self._penalize))
        for name in self.penalties.unregularised if self.readings else ():
            advice = "To hold it, state the noise; or for one value, give regions."
            mesh.notes.info(f"{name} is free in each cell. {advice}")

    def usable(self, measured: Array) -> Array:
        """With NaN for the readings that the model cannot be compared with. Indexed by shot, time and sensor."""
        return measured

    def weigh(self, errors: Array) -> Array:
        """The norm in which a state that is known everywhere is compared, applied to each row."""
        return errors

    def _require_memory(self, numbers: float) -> None:
        free = memory.available_to(self.mesh.ranks)
        memory.require(32 * numbers, free, "problem.time: the readings", "Use fewer steps or sensors.")

    def _compare_with_sensors(self) -> SensorMisfit:
        simulator, readings = self.simulator, self.readings
        columns_held = len(self.columns) // (len(simulator.shots) if readings else 1)
        self._require_memory(self.mesh.ranks.size * len(simulator.times) * columns_held)
        readings = readings or Readings(simulator.times, np.hstack(self._true_records()), {})
        measured = np.array(np.split(readings.values, len(simulator.shots), axis=1))
        measured = self.usable(measured) if self.readings else measured
        noise = noise_of(self.settings, measured)
        self.mesh.notes.add(*noise.notes)
        # The values can be large, and `measured` has them now.
        readings = replace(readings, values=np.zeros((0, 0)))
        self.readings = readings if self.readings else None
        return SensorMisfit(readings, measured, noise, simulator.times, self.bands, self.delays)

    def _compare_everywhere(self) -> FieldMisfit:
        simulator, mesh = self.simulator, self.mesh
        self._require_memory(mesh.ranks.sum(mesh.owned) * len(simulator.times) * len(simulator.shots))
        step = simulator.times[1] if len(simulator.times) > 1 else 1.0
        return FieldMisfit(self._true_records(), self.weigh, step, mesh.ranks)

    def _true_records(self) -> list[Array]:
        self.extra_solves += 1
        simulator, values = self.truth()
        return simulator.records(values)

    def _penalize(self, values: Array, context: Context) -> tuple[Array, Pullback]:
        return self.penalties.under(context)(values)

    def _solve(self, values: Array, context: Context) -> tuple[Array, Pullback]:
        band = context.stage if context.stage < len(self.bands) else None
        compared = {}

        def respond(shot: int, rows: Array) -> Array:
            comparison = self.misfit(shot, rows, band)
            compared[shot] = replace(comparison, seeds=np.zeros(0))
            return comparison.seeds

        outcome = self.simulator.run(self.unknown.named(values), respond, derive=True)
        misfit = sum(self.simulator.merged({shot: one.value for shot, one in compared.items()}))
        self.solution = Fit(values, misfit, outcome.last, compared, band)
        gradient = self.unknown.joined(outcome.gradient)
        return np.array([misfit]), lambda seed: seed * gradient

    @property
    def is_linear(self) -> bool:
        """Whether the residuals are linear in the variables."""
        return False

    @cached_property
    def _fitting(self) -> Fitting:
        assert isinstance(self.misfit, SensorMisfit)
        return Fitting(self.unknown, self.domain, self.simulator, self.misfit, self.is_linear)

    def _count_fitting(self) -> None:
        self.extra_solves += self._fitting.solves
        self._fitting.solves = 0

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        """The smoothing of a history is chosen at the first solve of the last stage, and then stays."""
        updates: list[Adaptive] = []
        if context.stage == self.continuation.stages - 1 and not self.penalties.are_chosen(context):
            updates += choose_smoothing(Linearised(self._fitting, x), self.penalties)
            self._count_fitting()
        evaluation = super().evaluate(x, context.updated(*updates))
        is_settled = False
        if self._goes_to_minimum:
            updates.append(plateau := self._plateau(evaluation.objective, context.find(Plateau) or Plateau()))
            is_settled = plateau.solves >= PLATEAU_SOLVES
        return replace(evaluation, updates=updates, sufficient=is_settled or self._is_at_noise())

    @property
    def _goes_to_minimum(self) -> bool:
        """Whether a chosen penalty holds every field."""
        return self.has_few_modes and 0 < len(self.penalties.chosen_variations) == len(self.unknown.fields)

    def _plateau(self, objective: float, so_far: Plateau) -> Plateau:
        assert isinstance(self.misfit, SensorMisfit)
        if abs(objective - so_far.objective) * self.misfit.scale < PLATEAU_CHANGE:
            return Plateau(so_far.objective, so_far.solves + 1)
        return Plateau(objective)

    def _is_at_noise(self) -> bool:
        """A field could go on to fit the noise. Constants cannot, and are best at their minimum."""
        misfit = self.misfit
        if not (isinstance(misfit, SensorMisfit) and misfit.noise.is_stated and self.unknown.fields):
            return False
        if self._goes_to_minimum or self.solved.band is not None:
            return False
        return misfit.deviations_off(self.solved.misfit) <= MAX_DISCREPANCY

    def recognises(self, sample: Sample, context: Context) -> bool:
        self.extra_solves += 1
        return bool(np.isclose(self.evaluate(sample.x, context).objective, sample.objective, rtol=1e-4, atol=1e-12))

    def test_context(self, x: Array) -> Context:
        weights = [SmoothingWeight(owner=block.name) for block in self.penalties.to_choose]
        return super().test_context(x).updated(*weights)
