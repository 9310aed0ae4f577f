"""Sections: which elements have one, and the materials and thicknesses that they give to the cells."""

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.abaqus import keywords
from lgf_fem.io.meshes.abaqus.cards import KeywordCard, abridged, squeeze
from lgf_fem.io.meshes.abaqus.deck import AbaqusDeck
from lgf_fem.io.meshes.abaqus.sets import Sets
from lgf_fem.io.meshes.abaqus.tables import reals


class SectionAssignments:
    def __init__(self, deck: AbaqusDeck, sets: Sets) -> None:
        self._deck, self._mesh = deck, sets.mesh
        # For each row of the mesh, whether a section names it.
        self.assigned = np.zeros(len(sets.mesh.keys), dtype=bool)
        self._of_cells: dict[KeywordCard, None] = {}
        for index, instance in enumerate(deck.instances):
            for card in instance.scope.sections:
                try:
                    named = sets.find("ELSET", card.options["ELSET"], index, card)
                except InputError:  # the mesh is whole without the section
                    continue
                rows = sets.mesh.rows(sets.members(named))
                self.assigned[rows] = True
                if sets.mesh.is_cell[rows].any():
                    self._of_cells[card] = None

    def review(self, source: MeshSource) -> None:
        if layered := [card.title for card in self._of_cells if "COMPOSITE" in card.options]:
            source.omit("materials", f"The layers of the deck's COMPOSITE {layered[0]} are not applied.")
        self._review_materials(source)
        if self._mesh.dimension == 2:
            self._review_thickness(source)

    def _review_materials(self, source: MeshSource) -> None:
        """Materials with the same definition are one."""
        definitions: dict[str, list[str]] = {}
        current: list[str] = []
        for card, _ in self._deck.others:
            if card.keyword == "MATERIAL":
                current = definitions.setdefault(card.squeezed("NAME"), [])
            elif card.keyword in keywords.MATERIAL:
                current.append(squeeze(f"{card.keyword}{card.options}{card.lines()}"))
        names = [card.options["MATERIAL"] for card in self._of_cells if card.options.get("MATERIAL")]
        if len({tuple(sorted(definitions.get(squeeze(name)) or [squeeze(name)])) for name in names}) > 1:
            text = f"The deck's cells are of different materials ({abridged(names)}), but only the study's is used."
            source.omit("materials", text)

    def _review_thickness(self, source: MeshSource) -> None:
        stated = {_thickness(card) for card in self._of_cells}
        thicknesses = sorted({value or 1.0 for value in stated})
        if any(value is not None and np.isnan(value) for value in stated):
            source.omit("thicknesses", "A section of the deck gives its thickness as no plain number.")
        elif len(thicknesses) > 1:
            listed = abridged(f"{value:g}" for value in thicknesses)
            source.omit("thicknesses", f"The deck's sections differ in thickness ({listed}), but here all have one.")
        elif any(stated):
            source.thickness = thicknesses[0]


def _thickness(card: KeywordCard) -> float | None:
    """None if the section states none, which makes it 1 thick. NaN if it has one that cannot be read."""
    by_matrix = card.keyword == "SHELLGENERALSECTION" and not {"MATERIAL", "COMPOSITE"} & card.options.keys()
    if by_matrix or {"SHELLTHICKNESS", "MEMBRANETHICKNESS"} & card.options.keys():
        return np.nan
    rows = card.rows if "COMPOSITE" in card.options else card.rows[:1]
    try:
        value = float(reals([row[0] for row in rows if row[0]], card).sum())
    except InputError:
        return np.nan
    return value if value > 0 else None
