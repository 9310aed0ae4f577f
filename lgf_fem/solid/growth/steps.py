"""Lets a verified part grow where it exceeds a limit on stress, by analysing it again and again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lgf_fem.backends.assembled.solver import garbage
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, RootOnly
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid.analysis import Analysis, analyse, utilisation
from lgf_fem.solid.analysis_model import AnalysisModel, SolidMesh

# The surface grows where the stress is above this share of its limit.
AIM = 0.96
# The most steps; and growth ends once so many in a row have not lowered the peak by this share.
STEPS, PATIENCE, PROGRESS = 12, 2, 0.01
# A peak that misses its limit by less than this share gets all the steps. They cost less than a round of tightening.
NEAR = 0.15


@dataclass(frozen=True)
class Hot:
    """The largest stress over its limit; and of all ranks, the nodes above a share of it with theirs."""

    peak: float
    points: Array
    values: Array

    @classmethod
    def of(cls, found: Analysis, settings: Requirements, above: float = AIM) -> "Hot":
        part, names = found.mesh, map(utilisation, range(len(settings.constraints)))
        values = np.max([found.fields[name] for name in names if name in found.fields], axis=0)
        hot = np.flatnonzero(values > above)
        points, highs = part.ranks.collect(part.points[hot]), part.ranks.collect(values[hot])
        return cls(part.ranks.max(values), np.concatenate(points), np.concatenate(highs))


def grow(
    ungrown: RootOnly[SolidMesh], settings: Requirements, found: Analysis, say: Callable[[str], None]
) -> RootOnly[Growth | None] | None:
    """The growth with the lowest peak, if any is lower than that `found`."""
    hot, best = Hot.of(found, settings), None
    shape, lowest, idle = ungrown.map(lambda solid: Shape(solid, settings)), hot.peak, 0
    for done in range(STEPS):
        if lowest <= 1 or (idle >= PATIENCE and lowest - 1 >= NEAR):
            break
        say(f"The stress is {hot.peak - 1:.1%} over its limit; growing the part, step {done + 1} of at most {STEPS}.")
        try:
            model = shape.map(partial(Shape.step, hot=hot, done=done), slow=True)
            hot = Hot.of(analyse(model, lambda _: None, with_modes=False), settings)
        except (InputError, SolveError) as error:
            say(f"The grown part cannot be analysed: {error}")
            break
        garbage.collect(ungrown.ranks)
        idle = 0 if hot.peak < (1 - PROGRESS) * lowest else idle + 1
        if hot.peak < lowest:
            lowest, best = hot.peak, shape.map(lambda one: one.growth)
    return best


class Shape:
    """The part as it grows, from the `ungrown` one and any `growth` so far."""

    def __init__(self, ungrown: SolidMesh, settings: Requirements, growth: Growth | None = None) -> None:
        self.grower, self.settings, self.growth = ungrown.grower(settings), settings, growth
        self.solid = ungrown.grown(growth)

    def step(self, hot: Hot, done: int) -> AnalysisModel:
        start, steps = self.grower.start.points, self.growth.steps if self.growth else 0
        part = self.grower.step(self.solid.part, hot.points, hot.values / AIM - 1, done)
        self.solid, self.growth = replace(self.solid, part=part), Growth(start, part.points - start, steps + 1)
        return self.solid.analysis_model(self.settings)
