"""What report.js draws of a verified part, from its verify.vtu. VTK may crash, so this runs in a child process."""

from pathlib import Path
from typing import Any

import numpy as np
import pyvista

from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.core.units import rounded
from lgf_fem.geometry import simplices
from lgf_fem.results import verification
from lgf_fem.view.pages.rendering import Stage, packed, quantized

# The load cases that are shown have no more nodes in all. Those with the highest stress come first.
MAX_NODES_IN_CASES = 500_000
MAX_CASES = 24
MAX_ARROWS = 12
MAX_DOTS = 1500
# Of all the forces on the nodes of a case.
MIN_ARROW_SHARE = 0.002
# Hot spots are at least this share of the part's size apart.
HOT_SPOTS = 3
MIN_SPOT_DISTANCE = 0.15
# By the nodes of a second-order cell: its corners, and the tetrahedra that those make.
_CORNERS = {6: 3, 9: 4, 10: 4, 27: 8}
_TETRAHEDRA = {10: [[0, 1, 2, 3]], 27: [[0, 6, *pair] for pair in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))]}


def scene(path: Path, verified: dict[str, Any]) -> dict[str, Any]:
    part, cases = _Part(pyvista.read(path), verified), verified["cases"]
    room = int(np.clip(MAX_NODES_IN_CASES // len(part.nodes), 1, MAX_CASES))
    shown = sorted(cases, key=lambda name: -(cases[name].get("max_stress_clear") or 0.0))[:room]
    held, held_nodes = part.marked(part.field("held") > 0)
    return {
        "across": part.stage.across,
        "halves": np.abs(part.points).max(axis=0).tolist(),
        "points": quantized(part.points),
        "triangles": packed(part.triangles, "uint32"),
        "tetrahedra": packed(part.tetrahedra, "uint32"),
        "held": held,
        "held_nodes": held_nodes,
        "cases": [part.case(name) for name in shown] or [{"name": "", "fields": {}}],
        "vibration": part.mode("vibration", f"The lowest mode, at {part.spell(verified['frequency'], 'frequency')}"),
    }


class _Part:
    """It keeps the nodes of the surface and the cells' corners, and numbers them anew."""

    def __init__(self, grid: Any, verified: dict[str, Any]) -> None:
        self.grid, self.verified, self.units = grid, verified, verification.units_of(verified)
        self.cells = np.reshape(grid.cell_connectivity, (grid.n_cells, -1))
        self.is_corner = np.isin(np.arange(grid.n_points), self.cells[:, : _CORNERS[self.cells.shape[1]]])
        bare = pyvista.UnstructuredGrid(grid.cells, grid.celltypes, grid.points)
        bare["node"] = np.arange(grid.n_points)
        surface = bare.extract_surface(algorithm="dataset_surface", nonlinear_subdivision=1).triangulate()
        self.surface = np.asarray(surface["node"])[surface.regular_faces]
        tetrahedra = self.cells[:, np.array(_TETRAHEDRA.get(self.cells.shape[1], []), dtype=int)].reshape(-1, 4)
        self.nodes, self.stage = np.union1d(self.surface, tetrahedra), Stage(np.asarray(grid.points))
        self.triangles, self.tetrahedra = (np.searchsorted(self.nodes, rows) for rows in (self.surface, tetrahedra))
        self.points = self.stage(np.asarray(grid.points)[self.nodes])

    def spell(self, value: float | None, figure: str) -> str:
        return verification.spell(self.verified, value, figure, 3)

    def field(self, name: str) -> Array:
        """At all nodes. The files of earlier releases have no supports and loads."""
        return np.asarray(self.grid.point_data.get(name, np.zeros(self.grid.n_points)))

    def marked(self, chosen: Mask) -> tuple[dict[str, Any], list[int]]:
        """The triangles that some nodes cover, and those nodes that are on none of them."""
        covered = (chosen | self.is_corner * (self.stage.across is None))[self.surface].all(axis=1)
        covered &= chosen[self.surface].sum(axis=1) > 1
        alone = np.flatnonzero(chosen[self.nodes] & ~np.isin(self.nodes, self.surface[covered]))
        if covered.any():
            # Those on the rim of a patch, and those within the material, would only blur it.
            near = self.surface[np.isin(self.surface, self.surface[covered]).any(axis=1)]
            alone = np.setdiff1d(np.intersect1d(alone, self.triangles), np.searchsorted(self.nodes, near))
        return packed(covered, "uint8"), alone[:: len(alone) // MAX_DOTS + 1].tolist()

    def case(self, name: str) -> dict[str, Any]:
        figures, suffix = self.verified["cases"][name], f"_{name}" * (len(self.verified["cases"]) > 1)
        load = self.field(f"load{suffix}").reshape(self.grid.n_points, -1)
        # A load on a second-order triangle leaves out its corners, but for what its bending adds.
        is_loaded = (sizes := np.linalg.norm(load, axis=1)) > np.where(self.is_corner, 0.05, 1e-6) * sizes.max()
        fields = {}
        if "max_stress" in figures:
            factor = rounded(figures["buckling_factor"] or 0.0, 3)
            fields = {
                "stress": self._stress(self.field(f"von_mises{suffix}"), figures),
                "deflection": self._deflection(self.field(f"displacement{suffix}")[self.nodes]),
                "buckling": self.mode(f"buckling{suffix}", f"How it buckles, at {factor} times the load"),
            }
        if "max_temperature" in figures:
            values = self.field(f"temperature{suffix}")[self.nodes]
            fields["temperature"] = self._scalar("Temperature", values, values.min(), values.max(), "temperature")
        loaded, loaded_nodes = self.marked(is_loaded)
        arrows = self._arrows(load, is_loaded) if load.shape[1] == 3 else []
        fields = {kind: field for kind, field in fields.items() if field}
        return {"name": name, "fields": fields, "loaded": loaded, "loaded_nodes": loaded_nodes, "arrows": arrows}

    def _scalar(self, title: str, values: Array, low: float, high: float, figure: str) -> dict[str, Any]:
        shares = ((values - low) / (high - low or 1.0)).clip(max=2.0)
        ticks = [self.spell(value, figure) for value in np.linspace(low, high, 3)]
        return {"title": title, "values": packed(shares, "int16", 1e-3), "ticks": ticks}

    def _stress(self, everywhere: Array, figures: dict[str, Any]) -> dict[str, Any]:
        """Its scale ends at the peak that is judged. Singular places may lie above that."""
        top = figures.get("max_stress_clear") or figures["max_stress"]
        around = np.zeros_like(everywhere)
        np.maximum.at(around, self.cells, everywhere[self.cells].max(axis=1, keepdims=True))
        stress, spots = everywhere[self.nodes], list[dict[str, Any]]()
        is_above, is_peak = stress > (1 + 1e-6) * top, (stress >= around[self.nodes]) | np.isclose(stress, top, atol=0)
        left = np.where(is_peak & ~is_above, stress, 0.0)
        while len(spots) < HOT_SPOTS and left.max() > top / 2:
            spots.append({"node": (node := int(left.argmax())), "text": self.spell(stress[node], "stress")})
            left[np.linalg.norm(self.points - self.points[node], axis=1) < MIN_SPOT_DISTANCE] = 0
        if is_above.any():
            spots.append({"node": int(stress.argmax()), "text": f"singular: {self.spell(stress.max(), 'stress')}"})
        remark = ". Rings mark the hot spots, dashed if they are hidden"
        remark += ". Violet is above the scale" * bool(is_above.any())
        field = self._scalar("Von Mises stress", stress, 0.0, top, "stress")
        return field | {"spots": spots, "remark": remark, "moves": "deflection"}

    def _deflection(self, motion: Array) -> dict[str, Any]:
        most = float((lengths := np.linalg.norm(motion, axis=1)).max())
        return {
            "title": "Deflection",
            "motion": quantized(motion / (most or 1.0)),
            "true_size": most / self.stage.size,
            "ticks": [self.spell(value, "length") for value in (0.0, most / 2, most)],
            "spots": [{"node": int(lengths.argmax()), "text": self.spell(most, "length")}],
        }

    def mode(self, name: str, title: str) -> dict[str, Any]:
        """Empty if the part has none of this name."""
        if name not in self.grid.point_data:
            return {}
        shape = self.field(name)[self.nodes]
        motion = quantized(shape / (np.linalg.norm(shape, axis=1).max() or 1.0), "int8")
        return {"title": title, "motion": motion, "ticks": ["at rest", "moves most"]}

    def _arrows(self, load: Array, is_loaded: Mask) -> list[dict[str, Any]]:
        """The total force on each loaded patch. One that is under a moment or an all-round pressure has none."""
        cells: Indices = self.cells[is_loaded[self.cells].any(axis=1)]
        is_loaded = np.isin(np.arange(len(load)), cells) & load.any(axis=1)
        patch_of = simplices.components(len(load), np.repeat(cells[:, 0], cells.shape[1]), cells.ravel())[is_loaded]
        points, load, arrows = self.stage(np.asarray(self.grid.points)[is_loaded]), load[is_loaded], []
        sizes = np.linalg.norm(load, axis=1)
        patches = np.unique(patch_of)
        for patch in patches[np.argsort(-np.bincount(patch_of, sizes)[patches])][:MAX_ARROWS]:
            own = patch_of == patch
            if (total := float(np.linalg.norm(force := load[own].sum(axis=0)))) > MIN_ARROW_SHARE * sizes.sum():
                at, text = np.average(points[own], 0, sizes[own]).tolist(), self.spell(total, "force")
                arrows.append({"at": at, "direction": (force / total).tolist(), "text": text})
        return arrows
