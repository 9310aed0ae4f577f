"""An inversion as a study has it: the assessment of the finished fit, and its results."""

from dataclasses import replace
from typing import Any

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.problems.base import Fields
from lgf_fem.problems.inverse.misfit import Comparison, SensorMisfit
from lgf_fem.problems.inverse.objective import Fit, InverseProblem
from lgf_fem.problems.inverse.settings import Inversion
from lgf_fem.problems.inverse.uncertainty.assessment import Assessment
from lgf_fem.problems.inverse.uncertainty.discretisation import MIN_NOISE, extrapolate
from lgf_fem.problems.inverse.unknowns.joint import Values

# traces.csv has about this many rows at most.
MAX_TRACE_ROWS = 300_000


class InverseModel[Settings: Inversion](InverseProblem[Settings]):
    def known_fields(self, values: Values, last: list[Array]) -> dict[str, Array]:
        """Further cell fields for the results."""
        return {}

    def true_readings(self, noise: float) -> Array:
        """Of a study without measurements, by shot, time and sensor. `noise` is the share that they are to get.

        Where a fit is corrected for the errors of the mesh and the time step, so are these.
        """
        misfit = self.misfit
        assert isinstance(misfit, SensorMisfit)
        if self.unknown.fields:
            return misfit.measured
        allowed = max(noise, MIN_NOISE)
        found = extrapolate(self, self._fitting, None, lambda _, error: bool(np.linalg.norm(error) <= allowed))
        return misfit.measured + found.residuals * misfit.noise.deviations

    def conclude(self, x: Array) -> None:
        if isinstance(self.misfit, SensorMisfit):
            penalties = self.penalties.under(self.solved_at[1])
            fitted = [one.fitted for one in self.simulator.merged(self.solved.compared)]
            assessment = Assessment(self, self._fitting, penalties, x, fitted)
            self.findings = assessment.run(ended_at_noise=self._is_at_noise())
            if assessment.defect is not None:
                self._move_to(assessment.x, assessment.defect)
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
        outcome = self.simulator.run(self.unknown.named(values), respond, derive=False)
        residuals = misfit.residuals([one.fitted for one in self.simulator.merged(compared)])
        self.solution = Fit(values, float(np.sum(residuals**2)) / (2 * misfit.scale), outcome.last, compared)

    def design(self) -> Fields:
        if not self.materials:
            return Fields(nodes={self.shown: self.simulator.on_nodes(self.solved.last)[0]})
        return Fields(cells={self.shown: self.unknown.named(self.solved.field)[self.shown]})

    def spread(self, name: str, vector: Array) -> Fields:
        shown = next((block for block in self.materials if block.name == self.shown), None)
        return Fields(cells={name: shown.on_cells(vector[self.unknown.slices[shown]])} if shown else {})

    def fields(self) -> Fields:
        simulator, values = self.simulator, self.unknown.named(self.solved.field)
        fields = Fields()
        for block in self.materials:
            fields.cells[block.name] = values[block.name]
            if block.true is not None:
                fields.cells[f"true_{block.name}"] = block.true
        last = simulator.on_nodes(self.solved.last)
        fields.cells |= self.known_fields(values, last) | self.findings.cells
        for shot, state in zip(simulator.shots, last, strict=True):
            fields.nodes[f"{simulator.name}_{shot}" if len(simulator.shots) > 1 else simulator.name] = state
        return fields

    def metrics(self) -> dict[str, float]:
        misfit, fit = self.misfit, self.solved
        metrics = {"misfit": fit.misfit}
        if isinstance(misfit, SensorMisfit):
            compared = self.simulator.merged(fit.compared)
            metrics |= misfit.root_mean_squares([one.fitted for one in compared])
            if misfit.delays is not None and len(misfit.delays) == 1:
                names = [f"gain_{shot}" if len(compared) > 1 else "gain" for shot in self.simulator.shots]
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
        misfit, shots = self.misfit, self.simulator.shots
        if not isinstance(misfit, SensorMisfit):
            return None
        every = -(-misfit.count // MAX_TRACE_ROWS) if len(self.columns) > 100 else 1
        if every > 1:
            self.mesh.notes.info(f"traces.csv has one in {every} of the traces.")
        names = self.settings.sensor_names
        compared = self.simulator.merged(self.solved.compared)
        rows: list[Any] = [("shot", "sensor", "time", "measured", "fitted")]
        for index in range(0, len(self.columns), every):
            shot, sensor = divmod(index, len(names))
            series = np.c_[misfit.times, misfit.measured[shot, :, sensor], compared[shot].fitted[:, sensor]]
            present = series[misfit.present[shot, :, sensor]].tolist()
            rows += [(shots[shot] if len(shots) > 1 else "", names[sensor], *row) for row in present]
        return rows
