"""Resolves the selectors of a `where`, and records what each `where` has selected."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Mask
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.resolved_region import ResolvedRegion
from lgf_fem.geometry.frame import spell
from lgf_fem.geometry.settings import Selector

# A load that loses this share to held nodes gets a note.
NOTABLE_LOSS = 0.02
# Above this share, the note is a warning.
SERIOUS_LOSS = 0.34


class Selections:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        # A line on each selection, for `lgf check`.
        self.selected: dict[str, str] = {}
        self._other_spaces: dict[Path, DesignSpace] = {}

    @staticmethod
    def labelled(where: list[Selector], key: str) -> list[tuple[Selector, str]]:
        return [(selector, f"{key}[{index}]" if len(where) > 1 else key) for index, selector in enumerate(where)]

    def resolve(
        self, selector: Selector, key: str, wanted: int | None = None, *, by_centres: bool = False
    ) -> ResolvedRegion:
        """On the mesh's design space. `wanted` is the dimension that the study needs there, if any."""
        mesh = self.mesh
        # Where cells count by their centres, a thinner layer would have holes.
        min_depth = (0.5 if mesh.shape in ("triangle", "tetrahedron") else mesh.dimension**0.5 / 2) * mesh.cell_size
        if by_centres and selector.depth is not None and selector.depth < min_depth:
            mesh.notes.info(f"{key}.depth is raised to {min_depth:.3g}, the least that these cells can give.")
            selector = selector.model_copy(update={"depth": min_depth})
        region = ResolvedRegion(mesh.design_space, selector, key, self._other_space, wanted)
        mesh.notes.add(*region.notes)
        return region

    def _other_space(self, path: Path) -> DesignSpace:
        if path not in self._other_spaces:
            from lgf_fem.io.sources import other_space

            scale = self.mesh.design_space.scale
            self._other_spaces[path] = self.mesh.ranks.on_root(lambda: other_space(scale, path))
        return self._other_spaces[path]

    @staticmethod
    def require_volume(region: ResolvedRegion) -> ResolvedRegion:
        if region.named is not None:
            raise InputError(
                f"{region.key}: this needs cells, and faces have no volume. For a layer behind them, write "
                "{ around = ..., depth = ... }."
            )
        return region

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """For a selection that is only a trial, and so must not replace what `selected` says of its key."""
        recorded = dict(self.selected)
        yield
        self.selected.update(recorded)

    def report_lost(self, share: float, key: str, holder: str, min_share: float = NOTABLE_LOSS) -> None:
        """Say which share of a load acts where the solution is prescribed."""
        if share > min_share:
            text = f"{key}: {share:.0%} of this acts on {holder}, and has no effect on the solution."
            self.mesh.notes.add(Note.warning(text) if share > SERIOUS_LOSS else Note(text))

    def _noun(self, dimension: int) -> str:
        return "cells" if dimension == self.mesh.dimension else ("points", "edges", "faces")[dimension]

    def _require(self, found: Mask | int, key: str, noun: str) -> None:
        if not self.mesh.ranks.any(found):
            raise self._nothing(key, noun)

    def _record(self, key: str, noun: str, owned: Mask | int) -> None:
        self.selected[key] = f"{noun}: {int(self.mesh.ranks.sum(owned)):,}"

    def _union(self, masks: Iterable[tuple[Mask, str]], key: str, noun: str, owned: int | None = None) -> Mask:
        """Of each selector's mask, given with its key. None may be empty. Entries beyond the `owned` are ghosts."""
        found = []
        for mask, label in masks:
            self._require(mask, label, noun)
            found.append(mask)
        union = np.any(found, axis=0)
        self._record(key, noun, union[:owned])
        return union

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
