"""Lets a verified part grow where it exceeds a limit on stress, by analysing it again and again."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.backends.assembled.solver import garbage
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.solid.analysis import Analysis, analyse, utilisation
from lgf_fem.solid.analysis_model import AnalysisModel, SolidMesh
from lgf_fem.solid.growth.surface import Grower, Growth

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
    def of(cls, found: Analysis, settings: Topology, above: float = AIM) -> "Hot":
        part, names = found.mesh, map(utilisation, range(len(settings.constraints)))
        values = np.max([found.fields[name] for name in names if name in found.fields], axis=0)
        hot = np.flatnonzero(values > above)
        points, highs = part.ranks.collect(part.points[hot]), part.ranks.collect(values[hot])
        return cls(part.ranks.max(values), np.concatenate(points), np.concatenate(highs))


def may_grow(settings: Topology) -> bool:
    """Growth would break a limit on volume, and any rule but that of size."""
    rules = settings.manufacturing.model_dump(exclude_defaults=True).keys()
    keeps_volume = settings.objective != "mass" or settings.has_limit("max_volume_fraction")
    return settings.has_limit("max_stress") and not keeps_volume and rules <= {"min_size"}


def grow(
    carved: SolidMesh | None,
    settings: Topology,
    found: Analysis,
    ranks: Ranks,
    say: Callable[[str], None],
) -> Growth | None:
    """The growth with the lowest peak, if any is lower than that `found`. It and `carved` are on rank 0."""
    hot, best = Hot.of(found, settings), None
    shape, lowest, idle = Shape(carved, settings), hot.peak, 0
    for done in range(STEPS):
        if lowest <= 1 or (idle >= PATIENCE and lowest - 1 >= NEAR):
            break
        say(f"The stress is {hot.peak - 1:.1%} over its limit; growing the part, step {done + 1} of at most {STEPS}.")
        try:
            ranks.on_root(lambda: shape.step(hot, done), slow=True)  # noqa: B023
            hot = Hot.of(analyse(shape.analysis_model, ranks, lambda _: None, with_modes=False), settings)
        except (InputError, SolveError) as error:
            say(f"The grown part cannot be analysed: {error}")
            break
        garbage.collect(ranks)
        idle = 0 if hot.peak < (1 - PROGRESS) * lowest else idle + 1
        if hot.peak < lowest:
            lowest, best = hot.peak, shape.growth
    return best


class Shape:
    """The part as it grows, from the `ungrown` one and any `growth` so far. Only rank 0 has these, and takes steps."""

    def __init__(self, ungrown: SolidMesh | None, settings: Topology, growth: Growth | None = None) -> None:
        self.carved, self.settings, self.growth = ungrown, settings, growth
        self.grower: Grower | None = None
        self.analysis_model: AnalysisModel | None = None

    def step(self, hot: Hot, done: int) -> None:
        assert self.carved is not None
        if self.grower is None:
            self.grower = self.carved.grower(self.settings)
            self.carved = self.carved.grown(self.growth) if self.growth else self.carved
        start, steps = self.grower.start.points, self.growth.steps if self.growth else 0
        part = self.grower.step(self.carved.part, hot.points, hot.values / AIM - 1, done)
        self.carved, self.growth = replace(self.carved, part=part), Growth(start, part.points - start, steps + 1)
        self.analysis_model = self.carved.analysis_model(self.settings)
