"""Nastran and OptiStruct bulk data. Materials, supports and loads are not read; the study states them.

meshio's reader misplaces GRIDs that have a coordinate system, skips INCLUDE and sets, needs BEGIN BULK, which Gmsh
does not write, and hangs on a file that ends after it.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.nastran import physics
from lgf_fem.io.meshes.nastran.cards import Cards, read_deck
from lgf_fem.io.meshes.nastran.elements import read_elements
from lgf_fem.io.meshes.nastran.frames import CoordinateSystems
from lgf_fem.io.meshes.nastran.sets import NastranGroups
from lgf_fem.io.meshes.parsed_mesh import ParsedMesh

_SYSTEMS = [f"CORD{form}{kind}" for form in "12" for kind in "RCS"]


def parse(data: bytes, path: Path) -> ParsedMesh:
    source = MeshSource()
    deck = read_deck(data, path, source)
    cards: Cards = defaultdict(list)
    for card in deck.cards():
        cards[card.name].append(card)
    elements = read_elements(cards, deck.by_meshio)
    if not cards["GRID"]:
        raise InputError("this is not Nastran bulk data with a mesh: it has no GRID cards.")
    parsed = _nodes(cards, deck.by_meshio, source)
    parsed.blocks = [some.block for some in elements]
    NastranGroups(deck, elements, parsed).add_all(cards)
    physics.review(cards, elements, parsed)
    if deck.control and not deck.ended:
        source.omit("truncation", "The deck has no ENDDATA, so it may be cut off.")
    return parsed


def _nodes(cards: Cards, by_meshio: bool, source: MeshSource) -> ParsedMesh:
    grids = cards["GRID"]
    definitions = [card for name in _SYSTEMS for card in cards[name]]
    default = cards["GRDSET"][0].integer(1) if cards["GRDSET"] else 0
    numbers = np.array([grid.integer(0) for grid in grids])
    systems = np.array([grid.integer(1, default) for grid in grids])
    given = np.array([(grid.real(2), grid.real(3), grid.real(4)) for grid in grids])
    if definitions or not by_meshio or not systems.any():
        return ParsedMesh(CoordinateSystems(definitions, numbers, systems, given).points(), numbers, source=source)
    # meshio keeps nodes' labels in the field of their system. One label on all nodes is more likely a lost system.
    parsed = ParsedMesh(given, numbers, source=source)
    parsed.add_node_references(systems)
    remark = (
        "meshio wrote numbers into the GRIDs' CP field. They are read as groups, such as "
        f"'vertices:{systems[systems != 0][0]}'. If they were coordinate systems, use the deck that meshio read."
    )
    if np.ptp(systems):
        source.notes.info(remark)
    else:
        source.omit("positions", remark)
    return parsed
