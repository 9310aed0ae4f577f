"""What a verification adds under a limit on stress: a finer mesh checks the part, and a run's own part may grow."""

from collections.abc import Callable
from contextlib import suppress

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import RootOnly
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid.analysis import analyse
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.body_fitted import SolidMesh
from lgf_fem.solid.growth import finer, steps
from lgf_fem.solid.records import Analysis


class Strengthening:
    def __init__(
        self,
        ungrown: Callable[[], RootOnly[SolidMesh]],
        growth: RootOnly[Growth | None],
        settings: Requirements,
        say: Callable[[str], None],
    ) -> None:
        """`ungrown` is asked for only when it is needed, since it may have to be meshed."""
        self.ungrown, self.growth, self.settings, self.say = ungrown, growth, settings, say

    def run(self, found: Analysis, *, may_grow: bool) -> Analysis:
        """From the analysis of the part as it is to that of the last one, with the figures of its finer mesh."""
        may_grow = may_grow and self.ungrown().broadcast(lambda solid: solid.has_own_surface)
        if may_grow and not all(limit.is_met for limit in found.checks if limit.kind.needs_stress):
            found = self._after_growth(found)
        try:
            found, on_finer = self._on_both_meshes(found, may_grow=may_grow and all(c.is_met for c in found.checks))
        except (InputError, SolveError) as error:
            found.mesh.notes.fail(f"The stress could not be checked on a finer mesh: {error}")
            return found
        found.checks = [one.with_finer(other) for one, other in zip(found.checks, on_finer.checks, strict=True)]
        found.figures["finer_cells"] = on_finer.mesh.cell_count
        return found

    def _analyse(self, growth: RootOnly[Growth | None]) -> Analysis:
        model = self.ungrown().map(lambda one: AnalysisModel.of(one.grown(growth.local), self.settings), slow=True)
        return analyse(model, self.say)

    def _after_growth(self, found: Analysis) -> Analysis:
        if (growth := steps.grow(self.ungrown(), self.settings, found, self.say)) is None:
            self.say("Growth does not lower the peak, so the part stays as it was.")
            return found
        self.growth = growth
        return self._analyse(growth)

    def _on_both_meshes(self, found: Analysis, *, may_grow: bool) -> tuple[Analysis, Analysis]:
        self.say("Checking the stress on a finer mesh.")
        finer_mesh = finer.Finer(self.ungrown(), self.settings)
        on_finer = finer_mesh.settle(found, self.growth)
        if not may_grow:
            return found, on_finer
        growth, lowered = finer_mesh.grow(self.ungrown(), self.growth, on_finer, self.say)
        if lowered is on_finer:
            return found, on_finer
        with suppress(InputError, SolveError):
            again = self._analyse(growth)
            if all(limit.is_met for limit in again.checks):
                self.growth = growth
                return again, lowered
        self.say("With that growth the part exceeds a limit on its own mesh, so it stays as it was.")
        return found, on_finer
