"""What `lgf run --verify` does for a limit on stress: the part grows, and is then checked on a finer mesh."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from lgf_fem.core.errors import Doubt, InputError, SolveError
from lgf_fem.core.ranks import Ranks
from lgf_fem.geometry.carving.growth import Growth
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.problems.topology.verification import finer, growing
from lgf_fem.problems.topology.verification.analysis import Findings, Limit, analyse
from lgf_fem.problems.topology.verification.specimen import Carved, Specimen
from lgf_fem.study.design import Design
from lgf_fem.study.judgement import ALLOWANCE, excess, is_met, place_of

_ADVICE = "Verify into another folder with a smaller --cell-size, or leave a margin of a fifth in the limit."


class Strengthening:
    """Parts and growths are on rank 0 alone. Findings are on all ranks."""

    def __init__(
        self, folder: Path, ungrown: Carved | None, settings: Topology, ranks: Ranks, say: Callable[[str], None]
    ) -> None:
        self.folder, self.ungrown, self.settings, self.ranks, self.say = folder, ungrown, settings, ranks, say
        self.growth: Growth | None = None
        self._specimen: Specimen | None = None
        self._finer_part: Carved | None = None

    def run(self, found: Findings) -> Findings:
        """From the findings of the ungrown part to those of the last one."""
        if growing.may_grow(self.settings) and not all(map(is_met, _stresses(found))):
            found = self._after_growth(found)
        if all(map(is_met, found.limits)) and self.ranks.on_root(self._has_own_surface):
            found = self._checked(found)
        return found

    def _has_own_surface(self) -> bool:
        return self.ungrown is not None and self.ungrown.has_own_surface

    def _shape(self, growth: Growth | None) -> None:
        assert self.ungrown is not None and growth is not None
        self._specimen = self.ungrown.grown(growth).specimen(self.settings)

    def _analyse(self, growth: Growth | None) -> Findings:
        self.ranks.on_root(lambda: self._shape(growth), slow=True)
        return analyse(self._specimen, self.ranks, self.say)

    def _after_growth(self, found: Findings) -> Findings:
        self.growth = growing.grow(self.ungrown, self.settings, found, ALLOWANCE, self.ranks, self.say)
        if self.ranks.on_root(lambda: self.growth is not None):
            return self._analyse(self.growth)
        self.say("Growth does not lower the peak, so the part stays as it was.")
        return found

    def _checked(self, found: Findings) -> Findings:
        """The part meets its limits on its own mesh, and still does afterwards."""
        reason = "The part is too large to be checked on a finer mesh as well"
        if found.part.cell_count <= finer.MOST_CELLS[found.part.dimension]:
            try:
                return _with_finer(*self._on_both_meshes(found))
            except (InputError, SolveError) as error:
                self.say(f"The finer mesh cannot be analysed, so the check is left out. The cause: {error}")
                reason = "The check on a finer mesh failed"
        found.part.note(Doubt(f"{reason}, and its fillets can have more stress than this mesh shows. {_ADVICE}"))
        return found

    def _on_both_meshes(self, found: Findings) -> tuple[Findings, Findings]:
        ranks, settings = self.ranks, self.settings
        self.say("Checking the stress on a finer mesh.")
        ranks.on_root(lambda: self._carve_finer(finer.SCALE[found.part.dimension]), slow=True)
        second = finer.Finer(self._finer_part, settings, ranks)
        there = second.analyse(self.growth)
        if not growing.may_grow(settings):
            return found, there
        growth, lowered = second.grow(growing.Shape(self.ungrown, settings, self.growth), there, ALLOWANCE, self.say)
        if lowered is there:
            return found, there
        with suppress(InputError, SolveError):
            if all(map(is_met, (again := self._analyse(growth)).limits)):
                self.growth = growth
                return again, lowered
        self.say("With that growth the part does not pass on its own mesh, so it stays as it was.")
        return found, there

    def _carve_finer(self, scale: float) -> None:
        self._finer_part = Design(self.folder).ungrown(scale=scale)


def _stresses(found: Findings) -> list[Limit]:
    return [limit for limit in found.limits if limit.key.endswith(".max_stress")]


def _with_finer(found: Findings, there: Findings) -> Findings:
    """A limit whose region has none of the design's surface gets no second figure."""
    peaks = {limit.key: limit for limit in _stresses(there) if limit.at is not None}
    found.limits = [replace(one, finer=peaks[one.key].value) if one.key in peaks else one for one in found.limits]
    if peaks:
        found.part.note(
            "The finer mesh judges only the surface that the design has made, clear of supports and loads. Beside "
            "those, stress can grow with every refinement."
        )
    for peak in peaks.values():
        if not is_met(peak):
            found.part.note(
                Doubt(
                    f"{peak.key}: on a finer mesh the part passes this limit by {excess(peak):.1%}, at "
                    f"({place_of(peak, found.part)}). Round that place, or leave such a margin in the limit."
                )
            )
    return found
