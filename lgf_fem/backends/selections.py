"""What the engines' ways of selecting a `where` share: the record of it, and the messages."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Mask
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.frame import spell
from lgf_fem.geometry.settings import Selector

# A load that loses these shares to held nodes gets a remark, and a warning.
NOTABLE, SERIOUS = 0.02, 0.34


class Selections:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        # A line on each selection, for `lgf check`.
        self.selected: dict[str, str] = {}
        self._other_spaces: dict[Path, DesignSpace] = {}

    @staticmethod
    def labelled(where: list[Selector], key: str) -> list[tuple[Selector, str]]:
        return [(place, f"{key}[{index}]" if len(where) > 1 else key) for index, place in enumerate(where)]

    def choice(
        self, place: Selector, key: str, wanted: int | None = None, *, by_centres: bool = False
    ) -> ResolvedRegion:
        """The place on the mesh's design space. `wanted` is the dimension that the study needs there, if any."""
        mesh = self.mesh
        # Where cells count by their centres, a thinner layer would have holes.
        least = (0.5 if mesh.shape in ("triangle", "tetrahedron") else mesh.dimension**0.5 / 2) * mesh.cell_size
        if by_centres and place.depth is not None and place.depth < least:
            mesh.notes.info(f"{key}.depth is raised to {least:.3g}, the least that these cells can give.")
            place = place.model_copy(update={"depth": least})
        choice = ResolvedRegion(mesh.design_space, place, key, self._other_space, wanted)
        mesh.notes.add(*choice.notes)
        return choice

    def _other_space(self, path: Path) -> DesignSpace:
        if path not in self._other_spaces:
            from lgf_fem.io.sources import other_space

            scale = self.mesh.design_space.scale
            self._other_spaces[path] = self.mesh.ranks.on_root(lambda: other_space(scale, path))
        return self._other_spaces[path]

    @staticmethod
    def require_volume(choice: ResolvedRegion) -> None:
        if choice.named is not None:
            raise InputError(
                f"{choice.key}: this needs cells, and faces have no volume. For a layer behind them, write "
                "{ around = ..., depth = ... }."
            )

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """For a selection that is only a probe, and so must not replace what `selected` says of its key."""
        recorded = dict(self.selected)
        yield
        self.selected.update(recorded)

    def report_lost(self, share: float, key: str, holder: str, least: float = NOTABLE) -> None:
        """Say which share of a load acts where the solution is prescribed."""
        if share > least:
            text = f"{key}: {share:.0%} of this acts on {holder}, and has no effect."
            self.mesh.notes.add(Note.warning(text) if share > SERIOUS else Note(text))

    def _noun(self, dimension: int) -> str:
        return "cells" if dimension == self.mesh.dimension else ("points", "edges", "faces")[dimension]

    def _require(self, mask: Mask, key: str, noun: str) -> Mask:
        if not self.mesh.ranks.any(mask):
            raise self._nothing(key, noun)
        return mask

    def _record(self, key: str, noun: str, owned: Mask | int) -> None:
        self.selected[key] = f"{noun}: {int(self.mesh.ranks.sum(owned)):,}"

    def _nothing(self, key: str, noun: str) -> InputError:
        mesh = self.mesh
        spans = (
            f"{letter} from {spell(low, 1e-7 * (high - low))} to {spell(high, 1e-7 * (high - low))}"
            for letter, low, high in zip(mesh.frame.letters, mesh.low, mesh.high, strict=True)
        )
        return InputError(
            f"{key}: the region selects no {noun}. The mesh spans {', '.join(spans)}, in cells of about "
            f"{mesh.cell_size:.3g}. Move the region, or widen it to a range such as x = [low, high]."
        )

    def _note_equal_shares(self, key: str, nodes: int) -> None:
        self.mesh.notes.info(
            f"{key}: the places are of different dimensions, so each of their {nodes:,} nodes takes an equal share."
        )
