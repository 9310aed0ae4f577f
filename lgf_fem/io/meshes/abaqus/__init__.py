"""Abaqus and CalculiX decks: their mesh, sets and surfaces. The study states materials, supports and loads.

`files` turns the deck and its includes into `cards`, `deck` sorts those into parts and instances, and `mesh` joins
the instances. `sets` and `surfaces` find their members in that mesh, `groups` names them, and `physics` says what
of the deck's meaning is lost.
"""

from pathlib import Path

from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.io.meshes.abaqus import physics
from lgf_fem.io.meshes.abaqus.budget import ExpansionBudget
from lgf_fem.io.meshes.abaqus.deck import AbaqusDeck
from lgf_fem.io.meshes.abaqus.files import read_cards
from lgf_fem.io.meshes.abaqus.groups import groups
from lgf_fem.io.meshes.abaqus.mesh import assemble
from lgf_fem.io.meshes.abaqus.parameters import substitute
from lgf_fem.io.meshes.abaqus.sets import Sets
from lgf_fem.io.meshes.abaqus.surfaces import Surfaces
from lgf_fem.io.meshes.parsed_mesh import ParsedMesh


def parse(data: bytes, path: Path) -> ParsedMesh:
    source = MeshSource()
    cards = read_cards(data, path, source)
    budget = ExpansionBudget(cards)
    deck = AbaqusDeck(substitute(cards), budget, source)
    mesh = assemble(deck.instances, budget, source)
    sets = Sets(mesh, budget, deck.assembly_name)
    sets.resolve()
    physics.review(deck, sets, source)
    surfaces = Surfaces(sets, source)
    return ParsedMesh(mesh.points, mesh.node_keys, mesh.blocks(), groups(sets, surfaces, source), source)
