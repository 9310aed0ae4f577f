"""What a mesh file has and no study models. Each kind has a name, by which `mesh.ignore` accepts it."""

from dataclasses import dataclass
from typing import Literal, get_args

Omitted = Literal[
    "ties",
    "contacts",
    "couplings",
    "seams",
    "shells",
    "beams",
    "springs",
    "masses",
    "elements",
    "points",
    "materials",
    "thicknesses",
    "planes",
    "orientations",
    "positions",
    "keywords",
    "numbering",
    "truncation",
]
ALL_OMITTED: tuple[Omitted, ...] = get_args(Omitted)


@dataclass(frozen=True)
class Omission:
    name: Omitted
    # What the file has, and what is solved in its place.
    text: str
    # Such as a spring, which conducts no heat.
    only_in_elasticity: bool = False
