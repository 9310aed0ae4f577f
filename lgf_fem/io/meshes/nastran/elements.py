"""The cards of elements that have a shape."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Indices
from lgf_fem.geometry.serial_mesh import SHAPES
from lgf_fem.io.meshes.nastran.cards import BulkCard, Cards
from lgf_fem.io.meshes.parsed_mesh import CellBlock

# For each shape: its cards, and how many fields of each hold nodes. The names that end in _ are meshio's.
_NODES = {
    "interval": {"CBAR": 2, "CBEAM": 2, "CROD": 2, "CTUBE": 2, "CBEND": 2},
    "triangle": {"CTRIA3": 3, "CTRIAR": 3, "CTRIA6": 6, "CPLSTN3": 3, "CPLSTN6": 6, "CPLSTS3": 3, "CPLSTS6": 6},
    "quadrilateral": {"CQUAD4": 4, "CQUADR": 4, "CQUAD8": 8, "CQUAD": 9, "CQUAD9": 9, "CSHEAR": 4}
    | {"CPLSTN4": 4, "CPLSTN8": 8, "CPLSTS4": 4, "CPLSTS8": 8},
    "tetrahedron": {"CTETRA": 10, "CTETRA_": 10},
    "pyramid": {"CPYRAM": 13, "CPYRA": 13, "CPYR": 13, "CPYRA_": 13},
    "prism": {"CPENTA": 15, "CPENTA_": 15},
    "hexahedron": {"CHEXA": 20, "CHEXA_": 20},
}
_LAYOUTS = {name: (shape, count) for shape, cards in _NODES.items() for name, count in cards.items()}
_AXISYMMETRIC = ("CTRIAX", "CQUADX", "CTRAX", "CTAXI", "CQAXI", "CCONEAX")
# The properties that give a line or a face a section, and those of plane elements and solids.
SECTIONS = ("PSHELL", "PCOMP", "PCOMPG", "PSHEAR", "PBAR", "PBARL", "PBEAM", "PBEAML", "PROD", "PTUBE", "PBEND")
CONTINUA = ("PSOLID", "PLSOLID", "PPLANE", "PLPLANE")
NO_PROPERTY = np.iinfo(np.int64).min


@dataclass(frozen=True)
class BulkElements:
    """Those of one card's name, with the property of each, and its HyperMesh component or 0."""

    name: str
    block: CellBlock
    properties: Indices
    components: Indices


def read_elements(cards: Cards, by_meshio: bool) -> list[BulkElements]:
    # meshio writes a labelled point as a spring.
    layouts = _LAYOUTS | ({"CELAS1": ("point", 1)} if by_meshio else {})
    for name in cards:
        if name.startswith(_AXISYMMETRIC):
            raise InputError(f"its {name} elements are axisymmetric, which cannot be solved. Mesh the solid in 3D.")
        if " " in name and name.partition(" ")[0] in (*layouts, "GRID"):
            raise InputError(f"the card '{name}' is not in columns of 8 or 16. Align its fields, or use commas.")
    defined = {card.integer(0) for name in SECTIONS + CONTINUA for card in cards[name]}
    return [_elements(some, layouts[name], defined) for name, some in cards.items() if name in layouts]


def _elements(cards: list[BulkCard], layout: tuple[str, int], defined: set[int]) -> BulkElements:
    """A mid-side node that is left out is 0."""
    shape, count = layout
    corners = SHAPES[shape][1]
    if not any(word not in ("", "0") for card in cards for word in card.fields[2 + corners : 2 + count]):
        count = corners
    numbers = [card.integer(0) for card in cards]
    nodes = np.array([[card.integer(index) for index in range(2, 2 + count)] for card in cards], dtype=np.int64)
    if (lacking := (nodes[:, :corners] == 0).any(axis=1)).any():
        raise cards[lacking.argmax()].error(f"has fewer than {corners} nodes; a continuation line may be missing")
    # A blank field means the property with the element's own number. A bare mesh defines none.
    defaults = [number if number in defined else NO_PROPERTY for number in numbers]
    properties = np.array([card.integer(1, default) for card, default in zip(cards, defaults, strict=True)])
    components = np.array([card.component for card in cards])
    return BulkElements(cards[0].name, CellBlock(shape, nodes, np.array(numbers)), properties, components)
