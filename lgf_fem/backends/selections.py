"""What the engines' ways of selecting a `where` share: the record of it, and the messages."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.errors import Doubt, InputError
from lgf_fem.core.ranks import Mask
from lgf_fem.geometry.design_space import Room
from lgf_fem.geometry.design_space.resolved_region import Choice
from lgf_fem.geometry.frame import spell
from lgf_fem.geometry.settings import Place

# A load that loses these shares to held nodes gets a remark, and a warning.
NOTABLE, SERIOUS = 0.02, 0.34


class Selections:
    def __init__(self, part: Mesh) -> None:
        self.part = part
        # A line on each selection, for `lgf check`.
        self.selected: dict[str, str] = {}
        self._other_rooms: dict[Path, Room] = {}

    @staticmethod
    def labelled(where: list[Place], key: str) -> list[tuple[Place, str]]:
        return [(place, f"{key}[{index}]" if len(where) > 1 else key) for index, place in enumerate(where)]

    def choice(self, place: Place, key: str, wanted: int | None = None, *, by_centres: bool = False) -> Choice:
        """The place on the mesh's room. `wanted` is the dimension that the study needs there, if any."""
        part = self.part
        # Where cells count by their centres, a thinner layer would have holes.
        least = (0.5 if part.shape in ("triangle", "tetrahedron") else part.dimension**0.5 / 2) * part.cell_size
        if by_centres and place.depth is not None and place.depth < least:
            part.note(f"{key}.depth is raised to {least:.3g}, the least that these cells can give.")
            place = place.model_copy(update={"depth": least})
        choice = Choice(part.room, place, key, self._other_room, wanted)
        part.note(*choice.notes)
        return choice

    def _other_room(self, path: Path) -> Room:
        if path not in self._other_rooms:
            from lgf_fem.io.sources import other_room

            scale = self.part.room.scale
            self._other_rooms[path] = self.part.ranks.on_root(lambda: other_room(scale, path))
        return self._other_rooms[path]

    @staticmethod
    def require_volume(choice: Choice) -> None:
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
            self.part.note(Doubt(text) if share > SERIOUS else text)

    def _noun(self, dimension: int) -> str:
        return "cells" if dimension == self.part.dimension else ("points", "edges", "faces")[dimension]

    def _require(self, mask: Mask, key: str, noun: str) -> Mask:
        if not self.part.ranks.any(mask):
            raise self._nothing(key, noun)
        return mask

    def _record(self, key: str, noun: str, owned: Mask | int) -> None:
        self.selected[key] = f"{noun}: {int(self.part.ranks.sum(owned)):,}"

    def _nothing(self, key: str, noun: str) -> InputError:
        part = self.part
        spans = (
            f"{letter} from {spell(low, 1e-7 * (high - low))} to {spell(high, 1e-7 * (high - low))}"
            for letter, low, high in zip(part.frame.letters, part.low, part.high, strict=True)
        )
        return InputError(
            f"{key}: the region selects no {noun}. The mesh spans {', '.join(spans)}, in cells of about "
            f"{part.cell_size:.3g}. Move the region, or widen it to a range such as x = [low, high]."
        )

    def _note_equal_shares(self, key: str, nodes: int) -> None:
        self.part.note(
            f"{key}: the places are of different dimensions, so each of their {nodes:,} nodes takes an equal share."
        )
