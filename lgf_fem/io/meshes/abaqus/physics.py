"""Says what the deck means that the study will not do: by a refusal, an omission or a note."""

from collections import Counter, defaultdict

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Indices, Mask
from lgf_fem.geometry.omissions import Omitted
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.abaqus import keywords
from lgf_fem.io.meshes.abaqus.cards import abridged
from lgf_fem.io.meshes.abaqus.deck import AbaqusDeck
from lgf_fem.io.meshes.abaqus.elements import ElementType
from lgf_fem.io.meshes.abaqus.mesh import AssembledInstances
from lgf_fem.io.meshes.abaqus.sections import SectionAssignments
from lgf_fem.io.meshes.abaqus.sets import Sets
from lgf_fem.io.meshes.abaqus.touching import touching
from lgf_fem.io.meshes.arrays import among, union

type RowsByType = dict[ElementType, Indices]

# The families in which meshers write the faces and edges of a solid, only to carry groups.
_SKINS = ("plane stress", "plane strain", "plane", "truss", "surface")
# The name by which `mesh.ignore` accepts a family that is left out, where that is not "elements".
_LEFT_OUT_AS: dict[str, Omitted] = {
    **dict.fromkeys(("shell", "membrane", "surface", "plane", "plane stress", "plane strain"), "shells"),
    **dict.fromkeys(("beam", "truss"), "beams"),
    **dict.fromkeys(("spring", "dashpot", "connector"), "springs"),
    "mass": "masses",
    "coupling": "couplings",
    "gap": "contacts",
}
# How the names of types begin that hold and conduct no heat.
_MECHANICAL = ("SPRING", "DASHPOT", "MASS", "ROTARYI", "DCOUP")
_MESH_A_SOLID = "Mesh the part with solid elements, or with plane stress or plane strain elements."


def review(deck: AbaqusDeck, sets: Sets, source: MeshSource) -> None:
    mesh = sets.mesh
    sections = SectionAssignments(deck, sets)
    by_type = mesh.by_type(np.arange(len(mesh.keys)))
    # These types say something of the physics: the deck's author chose them, or gave them a section.
    intended = {kind: rows for kind, rows in by_type if not kind.nominal or sections.assigned[rows].any()}
    cells = {kind: rows for kind, rows in intended.items() if kind in mesh.cell_types}
    _refuse_unusable(mesh, intended, cells)
    _review_keywords(deck, source)
    _review_left_out(mesh, intended, sections.assigned, source)
    _review_cells(cells, source)
    sections.review(source)
    if pair := touching(mesh):
        source.omit(
            "seams",
            f"The deck's instances {pair[0]} and {pair[1]} touch, or nearly do, but instances are not joined: "
            "they pass no force or heat. If they are one piece, merge their meshes.",
        )


def _counted(types: RowsByType) -> str:
    counts: Counter[str] = Counter()
    for kind, rows in types.items():
        counts[f"{kind.family} elements ({kind.name})"] += len(rows)
    return abridged((f"{count:,} {what}" for what, count in counts.items()), limit=12)


def _refuse_unusable(mesh: AssembledInstances, intended: RowsByType, cells: RowsByType) -> None:
    axisymmetric = {kind: rows for kind, rows in intended.items() if kind.family == "axisymmetric"}
    if axisymmetric and mesh.dimension < 3:
        raise InputError(f"the deck has {_counted(axisymmetric)}, which cannot be used. Revolve the mesh into a solid.")
    # Lines beside unusable elements are their edges, not the part.
    unusable = {kind: rows for kind, rows in intended.items() if kind not in cells}
    if unusable and (mesh.dimension == 0 or (mesh.dimension == 1 and not cells)):
        raise InputError(f"the deck has only {_counted(unusable)}, which cannot be used. {_MESH_A_SOLID}")
    structural = {kind: rows for kind, rows in cells.items() if "plane" not in kind.family}
    if structural and mesh.dimension < 3:
        points = mesh.positions(union(mesh.nodes[rows, : kind.corners] for kind, rows in cells.items()))
        spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        if spreads[mesh.dimension :].sum() > 1e-4 * spreads[0]:
            flat = "plane" if mesh.dimension == 2 else "line"
            raise InputError(
                f"the deck has only {_counted(structural)}, which do not lie in one {flat}. {_MESH_A_SOLID}"
            )


def _review_keywords(deck: AbaqusDeck, source: MeshSource) -> None:
    titles = {card.keyword: card.title for card, _ in deck.others}
    known = set(keywords.HARMLESS | keywords.STATED_BY_STUDY)
    for omitted, elastic in ((keywords.OMITTED, False), (keywords.OMITTED_IN_ELASTICITY, True)):
        for words, (name, loss) in omitted.items():
            known |= words
            for word in sorted(words & set(titles)):
                source.omit(name, f"The deck's {titles[word]} is not applied: {loss}", only_in_elasticity=elastic)
    if unknown := [card.title for card, in_step in deck.others if not in_step and card.keyword not in known]:
        source.omit("keywords", f"The deck has keywords that are not known here, and not applied: {abridged(unknown)}.")
    if keywords.STATED_BY_STUDY & set(titles):
        source.notes.info("The deck's materials, supports, loads and steps are not read; the study states them.")


def _review_left_out(mesh: AssembledInstances, intended: RowsByType, assigned: Mask, source: MeshSource) -> None:
    left_out = {kind: rows for kind, rows in intended.items() if kind not in mesh.cell_types}
    skins = [kind for kind in left_out if kind.family in _SKINS or kind.name == "M3D9"]
    if skins:
        cells = mesh.by_type(np.flatnonzero(mesh.is_cell))
        cell_nodes = union(mesh.nodes[rows, : kind.corners] for kind, rows in cells)
        for kind in skins:
            rows = left_out[kind]
            on_cells = among(cell_nodes, mesh.nodes[rows, : kind.corners]).all(axis=1)
            left_out[kind] = rows[assigned[rows] | ~on_cells]
    for kind in [kind for kind in mesh.types if kind.nominal and kind in left_out]:
        left_out[kind] = left_out[kind][assigned[left_out[kind]]]
    alike: dict[tuple[Omitted, bool], RowsByType] = defaultdict(dict)
    for kind, rows in left_out.items():
        if len(rows):
            alike[_LEFT_OUT_AS.get(kind.family, "elements"), kind.name.startswith(_MECHANICAL)][kind] = rows
    for (name, elastic), types in alike.items():
        text = f"The deck's {_counted(types)} are left out: they carry nothing here, and join nothing."
        source.omit(name, text, only_in_elasticity=elastic)


def _locks(kind: ElementType) -> bool:
    """Incompatible modes, reduced integration and a hybrid pressure all avoid a locking that plain elements have."""
    if kind.family == "shell":
        return False
    softened = kind.width == kind.corners and set(kind.variant) & set("IRS")
    return bool(kind.family == "continuum shell" or softened or "H" in kind.variant)


def _review_cells(cells: RowsByType, source: MeshSource) -> None:
    def of(*families: str) -> RowsByType:
        return {kind: rows for kind, rows in cells.items() if kind.family in families}

    if locking := {kind: rows for kind, rows in cells.items() if _locks(kind)}:
        source.order = 2
        source.first_order_elastic_notes.warn(
            f"The deck's {_counted(locking)} are replaced by plain first-order elements, which lock: the part can "
            "be far too stiff in bending, or if it is nearly incompressible. Use mesh.order = 2, or four or more "
            "cells through each wall, about as long as they are thick."
        )
    if shells := of("shell"):
        source.notes.info(f"The deck's flat {_counted(shells)} are a sheet, which takes loads in its plane only.")
    for types, meaning in (
        (of("generalized plane strain"), "plane strain, with no stretch along z"),
        (of("rigid", "rigid line", "surface", "fluid"), "ordinary cells of the study's material"),
    ):
        if types:
            source.omit("elements", f"The deck's {_counted(types)} are taken as {meaning}.", only_in_elasticity=True)
    stress, strain = of("plane stress", "shell", "membrane"), of("plane strain", "generalized plane strain")
    if stress and strain:
        text = f"The deck mixes {_counted(stress | strain)}, but problem.material.plane holds for all cells."
        source.omit("planes", text, only_in_elasticity=True)
    elif stress or strain:
        source.plane = "stress" if stress else "strain"
