"""Lets a verified part grow where it exceeds a limit on stress, by analysing it again and again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lgf_fem.backends.assembled.solver import garbage
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, RootOnly
from lgf_fem.geometry.body_fitted.growth import Grower, Growth
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid.analysis import analyse
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.body_fitted import SolidMesh
from lgf_fem.solid.records import Analysis, utilisation

# The surface grows where the stress is above this share of its limit.
TARGET_UTILISATION = 0.96
MAX_STEPS = 12
# Growth ends after so many idle steps in a row.
MAX_IDLE_STEPS = 2
# A step is idle unless it lowers the peak by this share.
MIN_GAIN = 0.01
# A peak that exceeds its limit by less than this share gets all the steps. They cost less than a round of tightening.
SMALL_VIOLATION = 0.15


@dataclass(frozen=True)
class HighStress:
    """The peak utilisation, which is stress over its limit; and all ranks' nodes above a threshold, with theirs."""

    peak: float
    points: Array
    values: Array

    @classmethod
    def of(cls, found: Analysis, settings: Requirements, above: float = TARGET_UTILISATION) -> "HighStress":
        part, names = found.mesh, map(utilisation, range(len(settings.constraints)))
        values = np.max([found.fields[name] for name in names if name in found.fields], axis=0)
        high = np.flatnonzero(values > above)
        points, highs = part.ranks.collect(part.points[high]), part.ranks.collect(values[high])
        return cls(part.ranks.max(values), np.concatenate(points), np.concatenate(highs))


def grow(
    ungrown: RootOnly[SolidMesh], settings: Requirements, found: Analysis, say: Callable[[str], None]
) -> RootOnly[Growth | None] | None:
    """The growth with the lowest peak, if any is lower than that `found`."""
    high, best = HighStress.of(found, settings), None
    growing, lowest, idle = ungrown.map(lambda solid: GrowingPart(solid, settings)), high.peak, 0
    for done in range(MAX_STEPS):
        if lowest <= 1 or (idle >= MAX_IDLE_STEPS and lowest - 1 >= SMALL_VIOLATION):
            break
        step = f"step {done + 1} of at most {MAX_STEPS}"
        say(f"The stress is {high.peak - 1:.1%} over its limit; growing the part, {step}.")
        try:
            model = growing.map(partial(GrowingPart.step, high=high, done=done), slow=True)
            high = HighStress.of(analyse(model, lambda _: None, with_modes=False), settings)
        except (InputError, SolveError) as error:
            say(f"The grown part cannot be analysed: {error}")
            break
        garbage.collect(ungrown.ranks)
        idle = 0 if high.peak < (1 - MIN_GAIN) * lowest else idle + 1
        if high.peak < lowest:
            lowest, best = high.peak, growing.map(lambda one: one.growth)
    return best


class GrowingPart:
    """The part as it grows, from the `ungrown` one and any `growth` so far."""

    def __init__(self, ungrown: SolidMesh, settings: Requirements, growth: Growth | None = None) -> None:
        self.ungrown, self.settings, self.growth = ungrown, settings, growth
        self.solid = ungrown.grown(growth)

    @cached_property
    def grower(self) -> Grower:
        """Made in the first step, so that a void which it refuses ends the growth and not the verification."""
        return self.ungrown.grower(self.settings)

    def step(self, high: HighStress, done: int) -> AnalysisModel:
        start, steps = self.grower.start.points, self.growth.steps if self.growth else 0
        part = self.grower.step(self.solid.part, high.points, high.values / TARGET_UTILISATION - 1, done)
        self.solid, self.growth = replace(self.solid, part=part), Growth(start, part.points - start, steps + 1)
        return AnalysisModel.of(self.solid, self.settings)
