"""What a selector means on a design space, whatever cells the design space is later given."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.design_space import DesignSpace, conditions
from lgf_fem.geometry.design_space.conditions import Condition
from lgf_fem.geometry.group_lookup import named_groups
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import Group, fingerprints
from lgf_fem.geometry.settings import Selector

# A face is only grazed, and is left out, if the region takes less than these shares of it and of the whole region.
MIN_FACE_SHARE = 0.05
MIN_REGION_SHARE = 0.005


@dataclass(frozen=True)
class Piece:
    """Simplices of one dimension, by their corners."""

    corners: Array
    # Whether they are facets of the outer surface, and face outwards.
    outer: bool = False

    @property
    def dimension(self) -> int:
        return int(self.corners.shape[1]) - 1


class ResolvedRegion:
    """`key` starts the messages. `other_space` reads the file of an `inside`."""

    def __init__(
        self,
        design_space: DesignSpace,
        selector: Selector,
        key: str,
        other_space: Callable[[Path], DesignSpace],
        wanted: int | None = None,
    ) -> None:
        self.design_space, self.selector, self.key, self._other_space = design_space, selector, key, other_space
        self.notes = Notes()
        # What the selector names before its conditions cut that: facets, edges or nodes; or else the hulls of solids.
        self.named: Indices | None = None
        self.hulls: list[Indices] = []
        if selector.group is not None:
            self._name_group(wanted)
        elif selector.names_faces:
            self._name_faces()
        self.conditions: list[Condition] = conditions.of_coordinates(selector, design_space, key)
        if self.hulls:
            hulls = [design_space.points[hull] for hull in self.hulls]
            self.conditions.append(conditions.within(hulls, design_space, imprinted=False))
        if selector.inside is not None:
            with within(f"{key}.inside"):
                other = other_space(Path(selector.inside))
            if design_space.dimension != 3:
                raise InputError(f"{key}.inside: this needs a 3D mesh.")
            self.conditions.append(conditions.within([other.surface], design_space))
        if selector.around is not None and selector.depth is not None:
            self.conditions.append(self._around(selector.around, selector.depth))

    @property
    def is_thin(self) -> bool:
        """Whether it has no volume: it names faces or less, or a single coordinate."""
        spans = [self.selector.spans[axis] for axis in self.design_space.frame.axes]
        return self.named is not None or any(span is not None and span[0] == span[1] for span in spans)

    def margins(self, points: Array) -> Array:
        """Positive where points meet the conditions; about the distance to where they cease to."""
        return np.min([one.level(points) for one in self.conditions] or [np.full(len(points), np.inf)], axis=0)

    def holds(self, points: Array) -> Mask:
        """Whether points meet the conditions. The faces that it names are not looked at."""
        held = np.ones(len(points), dtype=bool)
        for condition in self.conditions:
            held[held] = condition.level(points[held]) >= -self.design_space.slack
        return held

    def piece(self, fineness: float) -> Piece | None:
        """Its facets; or if it holds none, its edges or else its points on them. Curved rims are cut that finely."""
        design_space, slack = self.design_space, self.design_space.slack
        rows = design_space.outer_facets if self.named is None else self.named
        outer = rows.shape[1] == design_space.dimension and bool(self._is_outer(rows).all())
        cutter = Cutter(*simplices.compact(design_space.points, rows))
        for condition in self.conditions:
            condition.imprint(cutter, fineness, slack)
            cutter.keep((condition.level(cutter.points)[cutter.rows] >= -slack).any(axis=1) | condition.curved)
        for corner_count in range(rows.shape[1], 0, -1):
            whole = corner_count == rows.shape[1]
            corners = cutter.points[cutter.rows if whole else simplices.sides_of(cutter.rows, corner_count)]
            chosen = self.holds(corners.mean(axis=1))
            # What a single coordinate leaves of a facet or an edge is no wider than the slack.
            chosen &= corner_count == 1 or _widths(corners) > 2 * slack
            if whole and self.named is None and any(one.curved for one in self.conditions):
                chosen &= ~_grazed(corners, chosen, design_space.face_of[design_space.outer][cutter.origins])
            if chosen.any():
                return Piece(corners[chosen], outer and whole)
        return None

    def cells_within(self, fineness: float) -> Array:
        """The corners of simplices that fill what it holds of a design space with cells."""
        assert self.design_space.cells is not None
        cutter = Cutter(self.design_space.points, self.design_space.cells)
        for condition in self.conditions:
            condition.imprint(cutter, fineness, self.design_space.slack)
        corners = cutter.points[cutter.rows]
        return corners[self.holds(corners.mean(axis=1))]

    def _is_outer(self, facets: Indices) -> Mask:
        return np.isin(fingerprints(facets), fingerprints(self.design_space.outer_facets))

    def _name_group(self, wanted: int | None) -> None:
        dimension, cells = self.design_space.dimension, self.design_space.cells
        known = _groups(self.design_space)
        groups, notes = named_groups(self.selector, known, self.key, dimension=dimension, wanted=wanted)
        self.notes.add(*notes)
        self.hulls = [group.corners for group in groups if group.dimension == dimension]
        if wanted == dimension and cells is not None and all(group.dimension is None for group in groups):
            # Node sets stand for the cells that they span.
            spanned = np.isin(cells, np.concatenate([group.corners for group in groups])).all(axis=1)
            self.hulls = [simplices.boundary(cells[spanned])] if spanned.any() else []
        if self.hulls:
            return
        pieces = [self._spanned(group.corners) if group.dimension is None else group.corners for group in groups]
        corner_count = max(rows.shape[1] for rows in pieces)
        self.named = named = np.concatenate([rows for rows in pieces if rows.shape[1] == corner_count])
        if corner_count == dimension:
            # The design space's own rows face outwards, which those of a group need not.
            outer = self.design_space.outer_facets
            self.named = np.r_[outer[np.isin(fingerprints(outer), fingerprints(named))], named[~self._is_outer(named)]]

    def _spanned(self, nodes: Indices) -> Indices:
        """The outer facets, or else their edges, that a node set is made of; or else its nodes."""
        facets = self.design_space.outer_facets
        near = facets[np.isin(facets, nodes).any(axis=1)]
        for corner_count in range(facets.shape[1], 1, -1):
            rows = near if corner_count == facets.shape[1] else simplices.sides_of(near, corner_count)
            rows = rows[np.isin(rows, nodes).all(axis=1)]
            if np.isin(nodes, rows).all():
                return rows
        return nodes

    def _name_faces(self) -> None:
        design_space, selector, key = self.design_space, self.selector, self.key
        numbers, bodies = {face.number for face in design_space.faces}, design_space.bodies
        if selector.body is not None:
            _require_known(selector.body, [body.number for body in bodies], f"{key}.body", "body", "bodies")
            bodies = [body for body in bodies if body.number in selector.body]
            numbers = {number for body in bodies for number in body.faces}
        if selector.face is not None:
            _require_known(selector.face, [face.number for face in design_space.faces], f"{key}.face", "face", "faces")
            numbers &= set(selector.face)
        whole_bodies = not selector.given("face", "face_at")
        if selector.color is not None:
            _require_colour(design_space, selector.color, f"{key}.color")
            coloured = {face.number for face in design_space.faces if face.color == selector.color}
            bodies = [body for body in bodies if body.color == selector.color]
            numbers &= coloured
            whole_bodies &= bool(bodies) and numbers <= {number for body in bodies for number in body.faces}
        if whole_bodies:
            self.hulls = [body.hull for body in bodies]
            return
        chosen = np.isin(design_space.face_of, list(numbers))
        if not chosen.any():
            raise InputError(f"{key}: no face meets all of these conditions. `lgf check` lists the faces.")
        if selector.face_at is not None:
            point = design_space.frame.point(selector.face_at, f"{key}.face_at")
            chosen = design_space.face_of == self._face_at(point, chosen)
        # Of a face that another body covers in part, the open part is meant.
        open_faces = np.unique(design_space.face_of[chosen & design_space.outer])
        rows = design_space.facets[chosen & (design_space.outer | ~np.isin(design_space.face_of, open_faces))]
        self.named = rows[np.sort(np.unique(fingerprints(rows), return_index=True)[1])]

    def _face_at(self, point: Array, among: Mask) -> int:
        design_space, key = self.design_space, f"{self.key}.face_at"
        among = among & design_space.outer if (among & design_space.outer).any() else among
        corners, face_of = design_space.points[design_space.facets[among]], design_space.face_of[among]
        (distance,), (nearest,), _ = Nearest(corners)(point[None])
        if distance > (size := design_space.size):
            raise InputError(f"{key}: the point is {distance:.3g} from a part {size:.3g} long. Check its unit.")
        others = face_of != face_of[nearest]
        if others.any():
            (next_distance,), (rival,), _ = Nearest(corners[others])(point[None])
            if next_distance < distance + 100 * design_space.slack:
                one, other = sorted((face_of[nearest], face_of[others][rival]))
                advice = "Give a point in the middle of the face that you mean."
                raise InputError(f"{key}: the point is as near to face {one} as to face {other}. {advice}")
        if distance > 0.05 * size:
            self.notes.info(f"{key}: the nearest face, {face_of[nearest]}, is {distance:.3g} away.")
        return int(face_of[nearest])

    def _around(self, where: list[Selector], depth: float) -> Condition:
        grown = []
        for index, selector in enumerate(where):
            label = f"{self.key}.around" + f"[{index}]" * (len(where) > 1)
            inner = ResolvedRegion(self.design_space, selector, label, self._other_space)
            self.notes += inner.notes
            if inner.named is None:
                grown.append(conditions.grown(inner.conditions, depth))
            elif (piece := inner.piece(depth)) is not None:
                grown.append(conditions.near(piece.corners, depth))
            else:
                raise InputError(f"{label}: the region selects nothing.")
        return conditions.union(grown)


def _groups(design_space: DesignSpace) -> list[Group]:
    """With the names that a CAD file gives its bodies and faces."""
    hulls: dict[str, list[Indices]] = {}
    of_faces = dict.fromkeys(face.name for face in design_space.faces if face.name)
    for body in design_space.bodies:
        for name in body.names:
            # A face's own name goes before that of an assembly.
            if name == body.name or name not in of_faces:
                hulls.setdefault(name, []).append(body.hull)
    named = [Group(name, None, design_space.dimension, np.concatenate(some)) for name, some in hulls.items()]
    for name in (name for name in of_faces if name not in hulls):
        chosen = np.isin(design_space.face_of, [face.number for face in design_space.faces if face.name == name])
        named.append(Group(name, None, design_space.dimension - 1, design_space.facets[chosen]))
    return design_space.groups + named


def _widths(corners: Array) -> Array:
    """The length of a segment, or the least height of a triangle."""
    longest = simplices.longest_edges(corners)
    return longest if corners.shape[1] == 2 else 2 * simplices.sizes(corners) / np.maximum(longest, 1e-300)


def _grazed(corners: Array, chosen: Mask, face_of: Indices) -> Mask:
    """A cylinder of a bore's own radius reaches a hair's breadth into the faces at its ends, which are polygons."""
    areas = simplices.sizes(corners)
    taken = np.bincount(face_of, areas * chosen)
    return ((taken < MIN_FACE_SHARE * np.bincount(face_of, areas)) & (taken < MIN_REGION_SHARE * taken.sum()))[face_of]


def _require_known(asked: list[int], known: list[int], key: str, noun: str, nouns: str) -> None:
    if missing := [number for number in asked if number not in known]:
        advice = f"The {nouns} run from {min(known)} to {max(known)}, and `lgf check` lists them."
        raise InputError(f"{key}: there is no {noun} {missing[0]}. {advice}")


def _require_colour(design_space: DesignSpace, colour: str, key: str) -> None:
    known = sorted({str(one.color) for some in (design_space.faces, design_space.bodies) for one in some if one.color})
    if colour not in known:
        listed = f"Its colours are {', '.join(known[:20])}."
        advice = listed if known else "It has no colours; STEP and IGES can hold them."
        raise InputError(f"{key}: nothing in the file is {colour}. {advice}")
