"""From a parsed file to a mesh that can be solved on, or to one message on why it cannot."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.cell_faces import repeats_a_node
from lgf_fem.geometry.serial_mesh import SHAPES, Keys, MeshSource, SerialMesh, fingerprints, reorder
from lgf_fem.geometry.simplex_split import cut
from lgf_fem.io.meshes.arrays import joined
from lgf_fem.io.meshes.groups import GroupTransfer
from lgf_fem.io.meshes.midside import midside_nodes
from lgf_fem.io.meshes.parsed_mesh import CellBlock, ParsedMesh
from lgf_fem.io.meshes.plane import flatten
from lgf_fem.io.meshes.seams import check_seams
from lgf_fem.io.meshes.validity import Cells, check_cells
from lgf_fem.runtime import memory

_PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}
# Checking takes up to this much memory, and this many times as much if the cells are cut into simplices.
BYTES_PER_CORNER = 150
CUTTING_FACTOR = 4
# Groups may hold each node number of the cells this many times over.
MAX_OVERLAP = 100


def tidy(parsed: ParsedMesh) -> SerialMesh:
    """Keep the cells of the highest dimension, each once and all of one shape, and the nodes at their corners."""
    source = parsed.source
    if parsed.dimension == 0:
        raise InputError("the file holds no cells. Mesh the geometry before saving it.")
    _require_memory(parsed)
    blocks = _one_block_a_shape(parsed.cells)
    # The file's number of each node that is kept.
    used = np.unique(joined(block.nodes for block in blocks))
    points = flatten(parsed.positions(used), parsed.dimension, parsed.rounding, source)
    blocks = [replace(block, nodes=np.searchsorted(used, block.nodes)) for block in blocks]
    midside, midside_numbers = midside_nodes(parsed, used, source.axes)
    _note_higher_order(parsed, understood=midside is not None)

    first = blocks[0]
    collapsed = first.shape in ("quadrilateral", "hexahedron") and repeats_a_node(first.nodes).any()
    if len(blocks) > 1 or first.shape in ("prism", "pyramid") or collapsed:
        cells, origins, centred = _to_simplices(blocks, points, source)
    else:
        cells, origins, centred = Cells(first.shape, points, first.nodes, np.asarray(first.numbers), source), None, []

    with nullcontext() if origins is None else within("once its mixed or collapsed cells are cut into simplices"):
        topology = check_cells(cells)
    bodies = topology.bodies if topology.bodies.any() else None
    if bodies is not None:
        source.notes.info(f"The mesh is {bodies.max() + 1} bodies that share no face.")
    transfer = GroupTransfer(parsed, used, cells, origins, centred)
    check_seams(cells, topology)
    transfer.omit_loose()
    groups = transfer.groups(midside, midside_numbers)
    return SerialMesh(cells.shape, cells.points, reorder(cells.shape, cells.corners), groups, bodies, source, midside)


def _require_memory(parsed: ParsedMesh) -> None:
    corners = sum(block.corners.size for block in parsed.blocks)
    grouped = sum(group.corners.size for group in parsed.groups)
    if grouped > MAX_OVERLAP * corners + 10**7:
        raise InputError(f"its groups would hold {grouped:,} nodes in all, far too many for the size of the mesh.")
    mixed = len({block.shape for block in parsed.cells}) > 1
    needed = corners * BYTES_PER_CORNER * (CUTTING_FACTOR if mixed else 1) + grouped * 32
    memory.require(needed, memory.available(), "checking its cells", "Use fewer cells.")


def _one_block_a_shape(blocks: list[CellBlock]) -> list[CellBlock]:
    """The corners of each cell once: Gmsh 2.2 writes a cell anew for each group that it is in."""
    merged = []
    for shape in dict.fromkeys(block.shape for block in blocks):
        alike = [block for block in blocks if block.shape == shape]
        corners = np.concatenate([block.corners for block in alike])
        numbers = np.arange(len(corners))
        if all(block.numbers is not None for block in alike):
            numbers = np.concatenate([np.asarray(block.numbers) for block in alike])
        once = np.sort(np.unique(fingerprints(corners), return_index=True)[1])
        merged.append(CellBlock(shape, corners[once], numbers[once]))
    return merged


def _note_higher_order(parsed: ParsedMesh, understood: bool) -> None:
    source = parsed.source
    if all(block.nodes.shape == block.corners.shape for block in parsed.cells):
        return
    source.order = 2
    corners_only = source.first_order_notes if understood else source.notes
    corners_only.info("The mesh has higher-order cells; only their corners are used.")
    source.first_order_elastic_notes.warn(
        "The mesh's higher-order cells are solved as first-order cells, so the part can be far too stiff in "
        "bending: 6 times, for a plate that is one tetrahedron thick. Use mesh.order = 2, or a finer mesh, with "
        "four or more cells through each wall that bends."
    )


def _to_simplices(blocks: list[CellBlock], points: Array, source: MeshSource) -> tuple[Cells, Keys, list[Indices]]:
    """The cells, the fingerprint of each one's parent, and the corners round each node that was added."""
    simplices, numbers, origins, centred, counts = [], [], [], [], []
    for block in blocks:
        pieces = cut(block.shape, block.nodes, points)
        simplices.append(pieces.simplices)
        numbers.append(np.asarray(block.numbers)[pieces.parents])
        origins.append(fingerprints(block.nodes)[pieces.parents])
        if len(pieces.centred):
            centred.append(block.nodes[pieces.centred])
            points = np.concatenate([points, pieces.centres])
        collapsed = repeats_a_node(block.nodes).sum()
        name = _PLURALS.get(block.shape, f"{block.shape}s")
        counts.append(f"{len(block.nodes):,} {name}" + (f" ({collapsed:,} of them collapsed)" if collapsed else ""))
    shape = "triangle" if SHAPES[blocks[0].shape][0] == 2 else "tetrahedron"
    cells = Cells(shape, points, np.concatenate(simplices), np.concatenate(numbers), source)
    name = _PLURALS.get(shape, f"{shape}s")
    source.notes.info(f"The mesh's {' and '.join(counts)} were converted to {len(cells.corners):,} {name}.")
    return cells, np.concatenate(origins), centred
