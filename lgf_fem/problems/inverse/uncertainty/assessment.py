"""Checks a finished fit, gives it error bars, and takes the errors of the mesh and the time step out of it."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array
from lgf_fem.problems.base import Findings
from lgf_fem.problems.inverse.fitting import Fitting
from lgf_fem.problems.inverse.forward import ForwardModel
from lgf_fem.problems.inverse.regularisation import Penalties
from lgf_fem.problems.inverse.uncertainty.bounds import on_bounds
from lgf_fem.problems.inverse.uncertainty.correction import CorrectedFit, GaussNewton, correct
from lgf_fem.problems.inverse.uncertainty.discretisation import extrapolate, faceting_error
from lgf_fem.problems.inverse.uncertainty.estimates import Estimates
from lgf_fem.problems.inverse.uncertainty.linearised import Linearised, Posterior, dense_posterior
from lgf_fem.problems.inverse.uncertainty.lowrank import DEFAULT_RANK, lowrank_posterior
from lgf_fem.problems.inverse.uncertainty.residuals import NEGLIGIBLE, Residuals
from lgf_fem.problems.inverse.unknowns.field import UnknownField


@dataclass(frozen=True)
class AssessmentThresholds:
    # Up to so many variables get a dense Jacobian.
    max_dense: int = 600
    # A fit has not converged if a further step would move a value by over a standard error, and by over this share.
    max_move: float = 5e-3
    # A field has not if a step would take away this share of the squared residuals, and so much of chi squared.
    max_gain: float = 0.5
    max_chi_squared_gain: float = 200.0
    # A bound is harmless if the best fit lies within so many standard errors beyond it.
    max_beyond_bound: float = 2.0
    # Error bars are linear, and do not hold for an error of the simulation above this share of the readings' spread.
    # For a wave that is a shift of phase by about an eighth of a period.
    max_defect: float = 0.75


THRESHOLDS = AssessmentThresholds()


class Assessment:
    """After `run`, `x` is the fit's point, and `defect` is what must be added to a simulation's residuals there."""

    def __init__(
        self, model: ForwardModel, fitting: Fitting, penalties: Penalties, x: Array, fitted: list[Array]
    ) -> None:
        self.model, self.settings, self.fitting, self.penalties, self.x = model, model.settings, fitting, penalties, x
        self.findings = Findings()
        self.defect: Array | None = None
        # The constants whose best value lies within its error bar of their bound.
        self.harmless: set[str] = set()
        self.residuals = Residuals(fitting.misfit, fitting.misfit.residuals(fitted), self.settings)
        self.prior = fitting.misfit.scale * penalties.curvature(penalties.weights)
        # Without measurements, the readings come from this very simulator.
        self.refines = self.settings.measurements is not None and not self.residuals.is_hopeless

    def run(self, *, ended_at_noise: bool) -> Findings:
        unknown = self.fitting.unknown
        try:
            if not unknown.fields and len(self.prior) <= THRESHOLDS.max_dense:
                self._assess_few()
            else:
                self._assess_field()
        except (SolveError, InputError, np.linalg.LinAlgError) as error:
            self.findings.notes.fail(f"The fit could not be checked to the end: {error}")
        fits_well = ended_at_noise or self.residuals.are_noise
        notes = on_bounds(unknown, self.x, harmless=self.harmless, fits_well=fits_well)
        notes += self.residuals.notes(self.model.fit_advice, ended_at_noise=ended_at_noise)
        metrics = {"explained": self.residuals.explained} | self.findings.metrics
        return replace(self.findings, notes=Notes(notes + self.findings.notes), metrics=metrics)

    def _assess_few(self) -> None:
        linear = Linearised(self.fitting, self.x, self.residuals.values)
        newton = GaussNewton(linear, self.prior)
        correction = None
        if self._has_converged(newton) and self.refines:
            correction = self._correct(newton)
            newton = GaussNewton(correction.linear, self.prior)
        shifts = np.zeros((0, len(self.prior))) if correction is None else correction.shifts
        posterior = dense_posterior(newton.linear, self.prior, self.residuals.values, shifts)
        estimates = self._add_errors(posterior)
        beyond = newton.step(estimates.point, self.residuals.values, bounded=False)
        is_near = np.abs(beyond) < THRESHOLDS.max_beyond_bound * newton.errors(self.residuals.values)
        self.harmless = set(compress(self._names, is_near)) - set(estimates.undetermined)
        if correction is not None:
            self._report_correction(correction, estimates.point - linear.point, estimates.deviations)

    @property
    def _names(self) -> list[str]:
        """Of each of the few variables."""
        blocks = self.fitting.unknown.among_few
        return [name for block in blocks for name in block.labels or [block.name] * len(block.first)]

    def _has_converged(self, newton: GaussNewton) -> bool:
        moves = np.abs(newton.step(newton.linear.point, self.residuals.values))
        if not np.any(is_far := (moves > newton.errors(self.residuals.values)) & (moves > THRESHOLDS.max_move)):
            return True
        worst = int(np.argmax(moves * is_far))
        self.findings.notes.fail(
            f"The fit is not at its best: one more step would move {self._names[worst]} by about "
            f"{moves[worst]:.1%}, so its error bars do not hold. Allow more solves, or lower optimizer.tolerance."
        )
        return False

    def _correct(self, newton: GaussNewton) -> CorrectedFit:
        step_change = self._step_change()
        correction = correct(self.model, newton, self.x, self.residuals.values)
        self.x, self.defect = correction.x, correction.defect
        self.residuals = Residuals(self.fitting.misfit, correction.residuals, self.settings)
        self._report_defect(correction.defect, step_change, left=correction.extrapolation.error)
        return correction

    def _report_correction(self, correction: CorrectedFit, moves: Array, deviations: Array) -> None:
        """`moves` and `deviations` are of the few variables."""
        names, notes, deviations = self._names, self.findings.notes, np.maximum(deviations, 1e-300)
        in_errors = np.abs(moves) / deviations
        if in_errors[worst := int(np.argmax(in_errors))] > 0.5:
            notes.info(
                f"The values are corrected for the errors of the mesh and the time step, by simulations up to "
                f"{2**correction.extrapolation.level} times as fine. That moved {names[worst]} by "
                f"{100 * moves[worst] / correction.linear.units[worst]:+.2g}%."
            )
        shares = np.linalg.norm(correction.shifts, axis=0) / deviations
        if shares[worst := int(np.argmax(shares))] > 0.7 and self.residuals.has_noise:
            are_facets = np.abs(correction.shifts[:, worst]).argmax() == 0
            advice = "Curved cells, by mesh.order = 2 on a CAD file, or smaller ones" if are_facets else "A finer mesh"
            notes.info(f"Most of the error bar of {names[worst]} is the mesh's. {advice} would narrow it.")

    def _assess_field(self) -> None:
        fitting, rank, residuals = self.fitting, self.settings.uncertainty_rank, self.residuals
        values, errors = fitting.values(self.x), list[Array]()
        # A fit that asks for no error bars need not find the memory for them.
        if self.refines and (rank != 0 or self.model.affords(1)):
            step_change = self._step_change()
            found = extrapolate(self.model, fitting, values, lambda *_: True)
            defect = found.residuals - residuals.values
            errors = [defect, faceting_error(self.model, fitting, values, found)]
            self._report_defect(defect, step_change, left=defect)
        # Synthetic readings without noise give nothing to measure an error by.
        if rank == 0 or (rank is None and self.settings.measurements is None):
            return
        posterior, gain = lowrank_posterior(fitting, self.x, residuals.values, errors, self.prior, rank or DEFAULT_RANK)
        self._add_errors(posterior)
        in_chi_squared = THRESHOLDS.max_chi_squared_gain * fitting.misfit.noise.is_stated
        allowed = max(THRESHOLDS.max_gain * residuals.squares, in_chi_squared)
        # The user's own penalty may hold a field far from the readings on purpose.
        has_own_penalty = len(self.penalties.of_fields) > len(self.penalties.chosen_variations)
        if gain > allowed and not (residuals.are_noise or has_own_penalty):
            self.findings.notes.fail(
                f"The fit is not at its best: one more step would take away {gain / residuals.squares:.0%} of its "
                "misfit, so its error bars do not hold. Allow more solves."
            )

    def _add_errors(self, posterior: Posterior) -> Estimates:
        unknown, findings = self.fitting.unknown, self.findings
        findings.notes += posterior.notes
        estimates = Estimates(unknown, self.x, posterior, self.model.derived)
        estimates.fill(findings)
        values = self.fitting.values(self.x)
        for block in unknown.fields if posterior.fields else ():
            assert isinstance(block, UnknownField)
            findings.cells[f"{block.name}_error"] = values[block.name] * block.on_cells(posterior.fields[block.name])
        return estimates

    def _step_change(self) -> Array | None:
        """What half the time step alone does to the residuals. It tells the user which of the two to refine."""
        fitting = self.fitting
        if len(fitting.simulator.times) == 1:
            return None
        return fitting.residuals_of(self.model.make_simulator(2), fitting.values(self.x)) - self.residuals.values

    def _report_defect(self, defect: Array, step_change: Array | None, left: Array) -> None:
        """`left` is the part of the defect that the fit is not corrected for."""
        fitting, spread = self.fitting, self.fitting.spread
        noise = 1 / spread if fitting.misfit.noise.is_stated else max(self.residuals.scatter / spread, NEGLIGIBLE)
        self.findings.metrics["discretisation_effect"] = fitting.share_of_spread(defect) / noise
        if step_change is not None:
            self.findings.metrics["time_step_effect"] = fitting.share_of_spread(step_change) / noise
        if (share := fitting.share_of_spread(left)) > THRESHOLDS.max_defect:
            self.findings.notes.fail(
                f"The mesh or the time step is too coarse: the simulated readings are off by {share:.0%} of their "
                "spread. Use more cells and more time.steps."
            )
