"""Element types, and the rows of *ELEMENT."""

import re
from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Indices
from lgf_fem.geometry.serial_mesh import SHAPES
from lgf_fem.io.meshes.abaqus import tables
from lgf_fem.io.meshes.abaqus.cards import KeywordCard

# For each dimension, the shape that a number of nodes means.
_SHAPES = {
    1: {2: "interval", 3: "interval"},
    2: dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral"),
    3: dict.fromkeys((4, 10), "tetrahedron")
    | dict.fromkeys((5, 13), "pyramid")
    | dict.fromkeys((6, 15, 18), "prism")
    | dict.fromkeys((8, 20, 27), "hexahedron"),
}
# The families with a shape: a pattern that captures the number of nodes and the letters after it, and the dimension.
_SHAPED = {
    "solid": (r"(?:C|DC|DCC|Q)3D(\d\d?)([A-Z]*)", 3),
    "continuum shell": (r"(?:SC|CSS)(\d)([A-Z]*)", 3),
    "fluid": (r"(?:AC|EC|EMC|FC|F)3D(\d\d?)([A-Z]*)", 3),
    "plane stress": (r"CPS(\d)([A-Z]*)", 2),
    "plane strain": (r"CPE(\d)([A-Z]*)", 2),
    "generalized plane strain": (r"CPEG(\d)([A-Z]*)", 2),
    "plane": (r"(?:DC|DCC|AC|EMC)2D(\d)([A-Z]*)", 2),
    "axisymmetric": (r"(?:CAXA?|CGAX|DCAX|DCCAX|ACAX)(\d)(\w*)", 2),
    "shell": (r"(?:D?S|STRI|US)(\d)(\w*)", 2),
    "membrane": (r"M3D(\d)([A-Z]*)", 2),
    "surface": (r"SFM3D(\d)([A-Z]*)", 2),
    "rigid": (r"R3D(\d)()", 2),
    "truss": (r"(?:T[23]|DC1|DCC1|AC1)D(\d)([A-Z]*)", 1),
    "rigid line": (r"(?:R2D|RB[23]D|RAX)(\d)()", 1),
}
_BEAM = r"(?:B|PIPE)[23]([123])[A-Z]*"
# The families of which only the element numbers are read.
_SHAPELESS = {
    "spring": r"SPRING",
    "dashpot": r"DASHPOT",
    "mass": r"MASS|ROTARYI|HEATCAP",
    "connector": r"CONN|JOINT",
    "coupling": r"DCOUP",
    "gap": r"D?GAP|ITT",
    "cohesive": r"COH",
    "gasket": r"GK",
    "infinite": r"A?CIN",
    "beam": r"FRAME|ELBOW",
    "axisymmetric": r"D?SAX|MG?AX",
    "network": r"D$",
    "user": r"V?U\d",
    "substructure": r"Z\d",
}
# The most entries that the solvers take from one line.
_FULL_LINE = 16


@dataclass(frozen=True)
class ElementType:
    name: str
    family: str
    shape: str | None = None
    width: int = 0
    # The letters that name its formulation, such as the R of C3D8R.
    variant: str = ""
    # Gmsh and meshio write one fixed type for each shape, which says nothing of the physics.
    nominal: bool = False

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape][0] if self.shape else 0

    @property
    def corners(self) -> int:
        return SHAPES[self.shape][1] if self.shape else 0


@dataclass(frozen=True)
class ElementBlock:
    """Elements of one type, in the numbers of their part."""

    type: ElementType
    labels: Indices
    nodes: Indices


def element_type(card: KeywordCard, by_meshio: bool) -> ElementType:
    name = "".join(card.required("TYPE").upper().split())
    by_gmsh = re.fullmatch(r"(Line|Surface|Volume)\d+", card.options.get("ELSET", ""))
    nominal = by_meshio or bool(by_gmsh and re.fullmatch(r"T3D\d|CPS\d|M3D9", name))
    for family, (pattern, dimension) in _SHAPED.items():
        if (match := re.fullmatch(pattern, name)) and (shape := _SHAPES[dimension].get(int(match[1]))):
            return ElementType(name, family, shape, int(match[1]), match[2], nominal)
    if match := re.fullmatch(_BEAM, name):
        width = 3 if match[1] == "2" or (by_meshio and match[1] == "3") else 2
        return ElementType(name, "beam", "interval", width, nominal=nominal)
    return ElementType(name, next((f for f, pattern in _SHAPELESS.items() if re.match(pattern, name)), "unknown"))


def read_elements(card: KeywordCard, kind: ElementType) -> ElementBlock:
    if kind.shape is None:
        labels = _first_entries(card)
        return ElementBlock(kind, labels, np.zeros((len(labels), 0), dtype=np.int64))
    values, per_line = tables.numbers(card.lines(), card)
    per_element = _join_lines(per_line.tolist(), kind, card)
    _check_surplus(tables.whole(values, card), per_element, kind, card)
    rows = tables.table(values, per_element, 1 + kind.width).astype(np.int64)
    # A line of three nodes lists its middle second. In meshio's nominal beams it is last.
    middle_second = (kind.shape, kind.width) == ("interval", 3) and not (kind.nominal and kind.family == "beam")
    nodes = rows[:, [1, 3, 2]] if middle_second else rows[:, 1:]
    return ElementBlock(kind, rows[:, 0], nodes)


def _first_entries(card: KeywordCard) -> Indices:
    """The element numbers of a type whose number of nodes is not known: only a full line is continued."""
    firsts = []
    continued = False
    for line in filter(None, map(str.strip, "\n".join(card.data).split("\n"))):
        if not continued:
            firsts.append(line.partition(",")[0])
        continued = line.endswith(",") and line.count(",") >= _FULL_LINE // 2
    return tables.whole(tables.reals(firsts, card), card)


def _join_lines(per_line: list[int], kind: ElementType, card: KeywordCard) -> Indices:
    """The number of entries of each element. Trailing commas are no guide: some programs end every line in one."""
    needed = 1 + kind.width
    # The nodes in the faces of a C3D27 may be left out.
    enough = 1 + 21 if kind.width == 27 else needed
    per_element: list[int] = []
    gathered = 0
    for count, following in zip(per_line, [*per_line[1:], _FULL_LINE + needed], strict=False):
        gathered += count
        fits = gathered + following <= needed
        goes_on = gathered == count == _FULL_LINE and following < needed
        if gathered >= enough and not fits and not goes_on:
            if gathered > max(needed, count) and gathered - count != _FULL_LINE:
                raise card.error(f"has a line with too few nodes for a {kind.name}. Mend that line, or the TYPE")
            per_element.append(gathered)
            gathered = 0
    if gathered:
        raise card.error("ends in the middle of an element: the file is cut off or damaged. Export it again")
    return np.array(per_element, dtype=np.int64)


def _check_surplus(values: Indices, per_element: Indices, kind: ElementType, card: KeywordCard) -> None:
    """The solvers skip further entries. Where only some rows have them, a line has been damaged.

    Zeros are fine, as are the node that orients a beam, and the middle nodes that all rows keep when TYPE is edited.
    """
    ends = np.cumsum(per_element)
    starts = ends - per_element
    nonzero_before = np.r_[0, np.cumsum(values != 0)]
    surplus = nonzero_before[ends] - nonzero_before[np.minimum(starts + 1 + kind.width, ends)]
    if kind.family == "beam" or kind.name.startswith("C3D15V") or not surplus.any():
        return
    quadrilaterals = kind.width == 3 and kind.shape == "triangle" and surplus[0] == 1
    if quadrilaterals or np.ptp(per_element) > 0:
        label = values[starts[np.flatnonzero(surplus)[0]]]
        raise card.error(
            f"does not list the {kind.width} nodes of a {kind.name} for element {label}. Mend that line, or the TYPE"
        )
