"""What the thresholded design is like: its pieces, its enclosed voids, and how far it keeps each rule.

Solid cells hang together by their corners, as they do for the solver, and void ones only by their faces.
"""

import numpy as np
import scipy

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.serial_mesh import SHAPES, fingerprints
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.rules.base import RuleSite

# A design fails if more than this share of its material breaks a rule.
MAX_BROKEN_SHARE = 0.005


def inspect(density_map: DensityMap, solid: Mask) -> tuple[dict[str, float], list[Note]]:
    """The metrics and the notes, given which of the owned cells are solid."""
    ranks, volumes, site = density_map.ranks, density_map.volumes, density_map.site
    notes = Notes()
    count = _count_on_mesh if site.whole.lattice is None else _count_on_lattice
    pieces, voids = site.engine.pieces_and_voids(solid, site.mirrors) or count(site, solid)
    metrics: dict[str, float] = {"pieces": pieces}
    if site.engine.mesh.dimension == 3:
        metrics["enclosed_voids"] = voids
        if voids and density_map.rules:
            text = f"The design encloses {voids} void{'s' * (voids > 1)}, from which no powder, core or chip gets out."
            is_trapped = density_map.settings.manufacturing.given("draw", "overhang", "milling")
            notes.add(Note.warning(text) if is_trapped else Note(text))
    if pieces > 1 and (density_map.rules or density_map.settings.is_gradual):
        notes.fail(f"Cut at a density of 0.5, the design is {pieces} separate pieces.")
    material = ranks.sum(volumes[solid]) or 1.0
    for rule in density_map.rules:
        broken = rule.broken(solid)
        metrics[f"breaks_{rule.name}"] = share = ranks.sum(volumes[broken]) / material
        if share > MAX_BROKEN_SHARE:
            passive = ranks.sum(volumes[broken & density_map.solid]) / material
            cause = f" Of these, {passive / share:.0%} lie in problem.solid." if passive > 0 else ""
            notes.fail(f"{rule.key}: {share:.1%} of the solid cells {rule.breach}.{cause}")
    return metrics, notes


def _count_on_lattice(site: RuleSite, solid: Mask) -> tuple[int, int]:
    whole, lattice = site.whole, site.whole.lattice
    assert lattice is not None
    indices, solid = whole.indices, whole.gather(solid)

    def count() -> tuple[int, int]:
        grid = np.zeros(lattice.counts[::-1], dtype=np.int8)
        grid.ravel()[indices] = np.where(solid, 1, 2)
        # 1 is solid and 2 is void. 0 is the outside, which lies all round, but not beyond a plane of symmetry.
        margins = np.ones((grid.ndim, 2), dtype=int)
        middle = np.mean(lattice.bounds(), axis=0)
        for axis, position in site.mirrors:
            margins[-1 - axis, int(position > middle[axis])] = 0
        grid = np.pad(grid, margins)
        pieces = scipy.ndimage.label(grid == 1, np.ones((3,) * grid.ndim))[1]
        labels, spaces = scipy.ndimage.label(grid != 1)
        is_open = np.zeros(spaces + 1, dtype=bool)
        is_open[labels[grid == 0]] = True
        return pieces, spaces - int(is_open.sum())

    return whole.ranks.on_root(count)


def _count_on_mesh(site: RuleSite, solid: Mask) -> tuple[int, int]:
    import basix

    whole, mesh = site.whole, site.engine.mesh
    corners = whole.gather(mesh.corner_ids(slice(None))[:, : SHAPES[mesh.shape][1]])
    solid = whole.gather(solid)
    own = mesh.node_ids[: mesh.owned]
    planes = [mesh.ranks.gather(own[site.engine.end_nodes(mirror)]) for mirror in site.mirrors]

    def count() -> tuple[int, int]:
        sides = np.array(basix.topology(basix.CellType[mesh.shape])[mesh.dimension - 1])
        facets = corners[:, sides].reshape(-1, sides.shape[1])
        # Sorting brings the two copies of an inner facet together. A void is open if it has an outer facet.
        order = np.argsort(keys := fingerprints(facets))
        shared = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
        one, other = order[shared], order[shared + 1]
        is_outer = np.ones(len(facets), dtype=bool)
        is_outer[one] = is_outer[other] = False
        for nodes in planes:
            is_outer &= ~np.isin(facets, nodes).all(axis=1)
        left, right = one // len(sides), other // len(sides)
        alike = solid[left] == solid[right]
        labels: Indices = simplices.components(len(solid), left[alike], right[alike])
        enclosed = np.setdiff1d(labels[~solid], labels[np.flatnonzero(is_outer) // len(sides)])
        cells = corners[solid]
        piece_of_node = simplices.components(corners.max() + 1, np.repeat(cells[:, 0], cells.shape[1]), cells.ravel())
        return len(np.unique(piece_of_node[cells[:, 0]])), len(enclosed)

    return whole.ranks.on_root(count)
