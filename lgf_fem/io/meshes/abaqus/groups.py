"""Sets and surfaces as groups, under the names by which a study finds them."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from lgf_fem.core.ranks import Indices
from lgf_fem.geometry.serial_mesh import Group, MeshSource
from lgf_fem.io.meshes.abaqus.cards import abridged
from lgf_fem.io.meshes.abaqus.faces import uncollapse
from lgf_fem.io.meshes.abaqus.sets import DeckPosition, NamedSet, Sets
from lgf_fem.io.meshes.abaqus.surfaces import Surfaces

# A group is copied about this many times on its way to the `SerialMesh`.
_COPIES = 3


def groups(sets: Sets, surfaces: Surfaces, source: MeshSource) -> list[Group]:
    found: list[Group] = []
    empty: dict[str, str] = {}
    # Messages list only the first groups, so those that a preprocessor made for itself come last.
    for named, names in sorted(_names(sets).items(), key=lambda item: _internal(sets, item[0])):
        if named.kind == "SURFACE" and named not in surfaces.found:
            continue
        pieces = [(dimension, rows) for dimension, rows in _pieces(named, sets, surfaces) if len(rows)]
        sets.budget.hold_sets(_COPIES * len(names) * sum(rows.nbytes for _, rows in pieces))
        found += [Group(name, None, dimension, rows) for name in names for dimension, rows in pieces]
        if not pieces:
            empty |= {name.casefold(): name for name in names}
    # A name that holds nothing of the mesh is still known, so that a study that uses it can be told so.
    filled = {str(group.name).casefold() for group in found}
    found += [Group(name, None, None, np.zeros((0, 1), np.int64)) for key, name in empty.items() if key not in filled]
    if sets.incomplete:
        listed = abridged(sets.incomplete)
        source.omit("numbering", f"Numbers that the deck does not define are left out of its sets {listed}.")
    return found


def _internal(sets: Sets, named: NamedSet) -> bool:
    return "INTERNAL" in sets.addition(DeckPosition(named.instance, named.positions[0])).card.options


def _names(sets: Sets) -> dict[NamedSet, list[str]]:
    """An instance's set is Instance.Name. It is also Name, unless that could mean a set of another scope."""
    full = {}
    for named in sets.named.values():
        full[named] = f"{sets.mesh.instances[named.instance].name}.{named.name}" if named.instance else named.name
    claims: dict[str, set[int]] = defaultdict(set)
    for named, name in full.items():
        claims[name.casefold()].add(named.instance)
    # Only names with dots can collide as full names. The assembly, which is first, then keeps its own.
    owner = {name: min(instances) for name, instances in claims.items()}
    for named in full:
        claims[named.name.casefold()].add(named.instance)
    names = {}
    for named, name in full.items():
        bare = [named.name] if named.instance and len(claims[named.name.casefold()]) == 1 else []
        names[named] = bare + [name] * (owner[name.casefold()] == named.instance)
    return names


def _pieces(named: NamedSet, sets: Sets, surfaces: Surfaces) -> Iterator[tuple[int | None, Indices]]:
    mesh = sets.mesh
    if named.kind == "NSET":
        yield None, sets.members(named)[:, None]
    elif named.kind == "ELSET":
        for kind, rows in mesh.by_type(mesh.rows(sets.members(named))):
            if kind.shape and (kind in mesh.cell_types or kind.dimension < mesh.dimension):
                for _, _, corners in uncollapse(kind.shape, mesh.nodes[rows, : kind.corners]):
                    yield kind.dimension, corners
    else:
        yield from surfaces.entities(surfaces.found[named].faces)
        # A surface of nodes would merge with a node set of its name.
        if (named.instance, "NSET", named.name.upper()) not in sets.named:
            yield None, surfaces.found[named].nodes[:, None]
