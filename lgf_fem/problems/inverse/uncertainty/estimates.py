"""Each unknown with its error bar, and the doubts that those raise."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array
from lgf_fem.problems.base import Findings
from lgf_fem.problems.inverse.uncertainty.linearised import Posterior
from lgf_fem.problems.inverse.unknowns.base import UnknownBlock
from lgf_fem.problems.inverse.unknowns.joint import Unknowns, Values

# A constant is not determined if its standard error is above this share of it; a history, of its largest value.
VAGUE, VAGUE_HISTORY = 0.25, 0.25
# Above this, two constants are said to be told apart poorly.
ALIKE = 0.99
# More knots are advised if their spacing rules the band at this share of them.
COARSE = 0.1
# Correlations are given for at most so many constants.
LISTED = 50


class Estimates:
    """The few variables and what follows from them, to first order."""

    def __init__(
        self, unknown: Unknowns, x: Array, posterior: Posterior, derived: Callable[[Values], dict[str, float]]
    ) -> None:
        self.unknown, self.x, self.posterior, self.derived = unknown, x, posterior, derived
        self.point = unknown.of_few(x)
        self.deviations = posterior.deviations(np.eye(len(self.point)))
        # The constants that the readings do not determine.
        self.vague: list[str] = []
        # Half the width of a 95% interval, in standard errors.
        self.reach = float(stats.t.ppf(0.975, max(posterior.freedom, 1)))

    def fill(self, findings: Findings) -> None:
        for block, place in self.unknown.among_few.items():
            values, errors = self._add_rows(block, place, findings)
            if block.is_history:
                findings.notes += _vague_times(block, values, errors)
            else:
                findings.errors |= dict(zip(block.labels, errors.tolist(), strict=True))
                sizes = np.maximum(np.abs(values), 0 if block.is_positive else 0.05 * block.transform.scale)
                self.vague += np.array(block.labels)[errors > VAGUE * sizes].tolist()
        self._add_derived(findings)
        self._add_correlations(findings)
        findings.notes += _vague_constants(self.vague, findings)

    def _add_rows(self, block: UnknownBlock, place: slice, findings: Findings) -> tuple[Array, Array]:
        point, deviations = self.point[place], self.deviations[place]
        values, slopes = block.transform(point)
        if block.is_history:
            missed = _between_knots(block, point)
            if np.mean(missed > 2 * deviations) > COARSE:
                findings.notes.info(f"More knots would narrow the band of {block.name}, which bends between them.")
            deviations = np.hypot(deviations, missed)
        errors = np.abs(slopes) * deviations
        if block.transform.kind == "log":
            spread = np.exp(np.minimum(self.reach * deviations, 30))
            low, high = values / spread, values * spread
        else:
            low, high = values - self.reach * errors, values + self.reach * errors
        for k, numbers in enumerate(np.c_[values, errors, low, high].tolist()):
            knot = [
                block.knots[k] if block.knots is not None and block.axis == axis else np.nan
                for axis in ("time", "temperature")
            ]
            findings.estimates.append((block.name if block.axis else block.labels[k], *knot, *numbers))
        return values, errors

    def _add_derived(self, findings: Findings) -> None:
        unknown, step = self.unknown, 1e-6

        def at(shift: Array) -> dict[str, float]:
            return self.derived(unknown.named(unknown(self.x + unknown.from_few(shift))[0]))

        if not (figures := at(0 * self.point)):
            return
        shifts = step * np.diag(units := unknown.of_few(unknown.units(self.x)))
        slopes = np.array([np.subtract([*at(shift).values()], [*at(-shift).values()]) for shift in shifts])
        errors = self.posterior.deviations(slopes.T / (2 * step * units))
        for (name, value), error in zip(figures.items(), errors.tolist(), strict=True):
            findings.errors[name] = error
            spread = float(np.exp(np.minimum(self.reach * error / value, 30)))
            findings.estimates.append((name, np.nan, np.nan, value, error, value / spread, value * spread))

    def _add_correlations(self, findings: Findings) -> None:
        named = {
            label: index
            for block, place in self.unknown.among_few.items()
            for index, label in enumerate(block.labels, place.start)
            if self.posterior.covariance[index, index] > 0
        }
        if 1 < len(named) <= LISTED:
            covariance = self.posterior.covariance
            deviations = np.sqrt(np.diag(covariance))
            findings.correlations = {
                one: {
                    other: round(float(covariance[i, j] / deviations[i] / deviations[j]), 6)
                    for other, j in named.items()
                }
                for one, i in named.items()
            }


def _between_knots(block: UnknownBlock, point: Array) -> Array:
    """How far the knots of the best straight lines lie off a curve: a twelfth of the second difference."""
    assert block.knots is not None
    lengths = np.diff(block.knots)
    return np.r_[0, np.abs(np.diff(np.diff(point) / lengths)) * (lengths[1:] + lengths[:-1]) / 24, 0]


def _vague_times(block: UnknownBlock, values: Array, errors: Array) -> list[Note]:
    assert block.knots is not None
    vague = block.knots[errors > VAGUE_HISTORY * np.abs(values).max()]
    if not len(vague):
        return []
    where = f"at {len(vague)} of its {len(values)} knots, between the times {vague[0]:g} and {vague[-1]:g}"
    kind = Note.warning if len(vague) > 0.1 * len(values) else Note
    return [kind(f"The readings do not determine {block.name} {where}; see its band in estimates.png.")]


def _vague_constants(vague: list[str], findings: Findings) -> list[Note]:
    notes = Notes()
    alike = [
        (one, other, value)
        for one, row in findings.correlations.items()
        for other, value in row.items()
        if one < other and abs(value) > ALIKE
    ]
    if vague:
        names = ", ".join(vague[:10]) + f" and {len(vague) - 10} more" * (len(vague) > 10)
        are_alike = any(one in vague and other in vague for one, other, _ in alike)
        cause = (
            "They tell only a combination of these: fix one." if are_alike else "Fix it, or add a sensor that sees it."
        )
        notes.warn(f"The readings do not determine {names}: the standard error is over {VAGUE:.0%}. {cause}")
    return notes + [
        Note(f"{one} and {other} have a correlation of {value:.4f}, so an error of the model moves them far.")
        for one, other, value in alike[:5]
        if one not in vague
    ]
