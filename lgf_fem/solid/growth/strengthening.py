"""What a verification adds under a limit on stress: a finer mesh checks the part, and a run's own part may grow."""

from collections.abc import Callable
from contextlib import suppress

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Ranks
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.solid.analysis import Analysis, ConstraintCheck, analyse
from lgf_fem.solid.analysis_model import AnalysisModel, SolidMesh
from lgf_fem.solid.growth import finer, steps
from lgf_fem.solid.growth.surface import Growth


class Strengthening:
    """Parts and growths are on rank 0 alone. Findings are on all ranks."""

    def __init__(
        self,
        ungrown: Callable[[], SolidMesh],
        growth: Growth | None,
        settings: Topology,
        ranks: Ranks,
        say: Callable[[str], None],
    ) -> None:
        self.ungrown, self.growth, self.settings, self.ranks, self.say = ungrown, growth, settings, ranks, say
        self._analysis_model: AnalysisModel | None = None

    def run(self, found: Analysis, *, may_grow: bool) -> Analysis:
        """From the findings of the part as it is to those of the last one, with the figures of its finer mesh."""
        may_grow = may_grow and steps.may_grow(self.settings)
        may_grow = may_grow and self.ranks.on_root(lambda: self.ungrown().has_own_surface)
        if may_grow and not all(limit.is_met for limit in _stresses(found)):
            found = self._after_growth(found)
        try:
            found, there = self._on_both_meshes(found, may_grow=may_grow and all(one.is_met for one in found.limits))
        except (InputError, SolveError) as error:
            found.mesh.notes.fail(f"The stress could not be checked on a finer mesh: {error}")
            return found
        found.limits = [one.with_finer(other) for one, other in zip(found.limits, there.limits, strict=True)]
        found.figures["finer_cells"] = there.mesh.cell_count
        return found

    def _first(self) -> SolidMesh | None:
        return self.ungrown() if self.ranks.rank == 0 else None

    def _shape(self, growth: Growth | None) -> None:
        assert growth is not None
        self._analysis_model = self.ungrown().grown(growth).analysis_model(self.settings)

    def _analyse(self, growth: Growth | None) -> Analysis:
        self.ranks.on_root(lambda: self._shape(growth), slow=True)
        return analyse(self._analysis_model, self.ranks, self.say)

    def _after_growth(self, found: Analysis) -> Analysis:
        self.growth = steps.grow(self._first(), self.settings, found, self.ranks, self.say)
        if self.ranks.on_root(lambda: self.growth is not None):
            return self._analyse(self.growth)
        self.say("Growth does not lower the peak, so the part stays as it was.")
        return found

    def _on_both_meshes(self, found: Analysis, *, may_grow: bool) -> tuple[Analysis, Analysis]:
        self.say("Checking the stress on a finer mesh.")
        second = finer.Finer(self.ungrown, self.settings, self.ranks)
        there = second.settle(found, self.growth)
        if not may_grow:
            return found, there
        growth, lowered = second.grow(steps.Shape(self._first(), self.settings, self.growth), there, self.say)
        if lowered is there:
            return found, there
        with suppress(InputError, SolveError):
            again = self._analyse(growth)
            if all(limit.is_met for limit in again.limits):
                self.growth = growth
                return again, lowered
        self.say("With that growth the part exceeds a limit on its own mesh, so it stays as it was.")
        return found, there


def _stresses(found: Analysis) -> list[ConstraintCheck]:
    return [limit for limit in found.limits if limit.key.endswith(".max_stress")]
