"""Says what a Nastran deck means that the study will not do."""

from lgf_fem.geometry.omissions import Omitted
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.nastran.cards import BulkCard, Cards
from lgf_fem.io.meshes.nastran.elements import CONTINUA, SECTIONS, BulkElements
from lgf_fem.io.meshes.parsed_mesh import ParsedMesh, omit_structural

# Cards that are not modelled, by their prefixes: the name by which `mesh.ignore` accepts them, and a noun for messages.
_OMITTED: dict[tuple[str, ...], tuple[Omitted, str]] = {
    ("RBE", "RBAR", "RROD", "RTRPLT", "RSPLINE", "RJOINT"): ("couplings", "rigid elements"),
    ("MPC", "RSSCON", "BGSET", "TIE"): ("ties", "ties and constraints"),
    ("BCT", "BCONECT", "BCBODY", "CONTACT", "CGAP"): ("contacts", "contacts"),
    ("CONROD", "CBEAM3"): ("beams", "rods and beams"),
}
_OMITTED_IN_ELASTICITY: dict[tuple[str, ...], tuple[Omitted, str]] = {
    ("CELAS", "CBUSH", "GENEL", "DMIG"): ("springs", "springs"),
    ("CWELD", "CFAST", "CSEAM"): ("ties", "connectors"),
    ("CDAMP", "CVISC"): ("springs", "dampers"),
    ("CONM", "CMASS", "NSM"): ("masses", "masses"),
}
# A card that begins with C is an element, but for these: systems, loads, boundaries and controls.
_NO_ELEMENTS = ("CORD", "CHBDY", "CONV", "CONTPRM", "CAERO", "CSET", "CLOAD", "CREEP", "CMS", "CNTSTB", "CEND")
_MATERIALS = [f"MAT{kind}" for kind in (1, 2, 3, 4, 5, 8, 9, "9OR", "9ORT", 10, 11, 12, "HE", "HP")]
# For each card of a sheet, the fields that may give the thickness at its corners.
_CORNER_THICKNESSES = dict.fromkeys(("CQUAD4", "CQUADR", "CQUAD8", "CTRIA3", "CTRIAR"), slice(10, 14))
_CORNER_THICKNESSES |= {"CTRIA6": slice(10, 13)}


def review(cards: Cards, elements: list[BulkElements], parsed: ParsedMesh) -> None:
    source = parsed.source
    read = {some.name for some in elements}
    _review_ignored({name: some for name, some in cards.items() if some and name not in read}, source)
    if any(card.word(5) not in ("", "0", "-1") for card in cards["GRID"] + cards["GRDSET"]):
        text = "The deck's GRIDs have displacement systems (CD), but the study's supports use the basic axes."
        source.omit("orientations", text, only_in_elasticity=True)
    # Faces and lines without a section only tag a boundary, as those of Gmsh do.
    lower = [some for some in elements if some.block.dimension < parsed.dimension]
    omit_structural([(some.name, some.block) for some in lower if _properties([some], cards, SECTIONS)], source)
    cells = [some for some in elements if some.block.dimension == parsed.dimension]
    properties = _properties(cells, cards, SECTIONS + CONTINUA)
    _review_materials(cards, properties, source)
    if parsed.dimension == 1 and properties:
        source.omit("beams", "The deck's beams and rods are taken as a line of unit cross-section.")
    if parsed.dimension == 2:
        _review_thickness(cards, properties, source)
        _review_plane(read, properties, source)


def _properties(elements: list[BulkElements], cards: Cards, names: tuple[str, ...]) -> list[BulkCard]:
    """The cards of these names that the elements use."""
    used = {number for some in elements for number in some.properties.tolist()}
    return [card for name in names for card in cards[name] if card.integer(0) in used]


def _review_ignored(unread: Cards, source: MeshSource) -> None:
    def counted(names: list[str]) -> str:
        return ", ".join(f"{len(unread[name]):,} {name}" for name in names)

    known: tuple[str, ...] = _NO_ELEMENTS
    for omitted, elastic in ((_OMITTED, False), (_OMITTED_IN_ELASTICITY, True)):
        for prefixes, (accepted_as, kind) in omitted.items():
            known += prefixes
            if found := [name for name in unread if name.startswith(prefixes)]:
                text = f"The deck's {kind} ({counted(found)}) are left out: they join, stiffen and load nothing."
                if "RBE2" in found or "RBE3" in found:
                    text += " To hold or load the nodes of an RBE2 or RBE3, use its group, such as 'rbe2:ID'."
                source.omit(accepted_as, text, only_in_elasticity=elastic)
    if unknown := [name for name in unread if name.startswith("C") and not name.startswith(known)]:
        source.omit("elements", f"The deck has elements that are not known here, and left out: {counted(unknown)}.")


def _review_materials(cards: Cards, properties: list[BulkCard], source: MeshSource) -> None:
    """Only those of the cells count, and materials with the same definition are one."""
    definitions: dict[int, list[str]] = {}
    for card in (card for name in _MATERIALS for card in cards[name]):
        definitions.setdefault(card.integer(0), []).append(",".join([card.name, *card.fields[1:]]).rstrip(","))
    used = sorted({card.integer(1) for card in properties if not card.name.startswith("PCOMP")} - {0})
    if len({tuple(definitions.get(number, [number])) for number in used}) > 1:
        source.omit("materials", f"The deck's cells are of {len(used)} materials, but only the study's is used.")
    if any(card.name.startswith("PCOMP") for card in properties):
        source.omit("materials", "The plies of the deck's PCOMP are not applied.")


def _review_thickness(cards: Cards, properties: list[BulkCard], source: MeshSource) -> None:
    for name, corners in _CORNER_THICKNESSES.items():
        if any(any(card.fields[corners]) for card in cards[name]):
            source.omit("thicknesses", f"The thicknesses on the deck's {name} cards are not applied; all have one.")
            return
    stated = sorted({card.real(2) for card in properties if card.name in ("PSHELL", "PPLANE", "PSHEAR")} - {0.0})
    if any(card.name.startswith("PCOMP") for card in properties):
        source.omit("thicknesses", "The thickness of the deck's PCOMP is not read.")
    elif len(stated) == 1:
        source.thickness = stated[0]
    elif stated:
        span = f"{stated[0]:g} to {stated[-1]:g}"
        source.omit("thicknesses", f"The deck's sheets are from {span} thick, but the study's one thickness is used.")


def _review_plane(names: set[str], properties: list[BulkCard], source: MeshSource) -> None:
    # A shell's second material is -1 for plane strain. Any other means that it bends.
    second_materials = {card.word(3) for card in properties if card.name == "PSHELL"}
    # A PLPLANE is for plane strain, unless its element is named for plane stress.
    nonlinear = any(card.name == "PLPLANE" for card in properties)
    stress = bool(second_materials - {"-1"}) or any(name.startswith("CPLSTS") for name in names)
    strain = "-1" in second_materials or any(name.startswith("CPLSTN") for name in names) or (nonlinear and not stress)
    if stress and strain:
        text = "The deck mixes plane stress and plane strain, but problem.material.plane holds for all cells."
        source.omit("planes", text, only_in_elasticity=True)
    elif stress or strain:
        source.plane = "stress" if stress else "strain"
    if second_materials - {"", "0", "-1"}:
        source.notes.info("The deck's flat shells (PSHELL) are a sheet, which takes loads in its plane only.")
    if any(card.name == "PSHEAR" for card in properties):
        text = "The deck's shear panels (PSHEAR) are solved as a sheet that also takes normal stress."
        source.omit("elements", text, only_in_elasticity=True)
