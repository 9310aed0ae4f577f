"""What a place of the study means on a design space, whatever cells the design space is later given."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.design_space import Body, DesignSpace, conditions
from lgf_fem.geometry.design_space.conditions import Condition
from lgf_fem.geometry.naming import named_groups
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import Group, fingerprints
from lgf_fem.geometry.settings import Selector

# A face is left out if the place only grazes it: with under these shares of the face and of all that is chosen.
GRAZED = (0.05, 0.005)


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
        place: Selector,
        key: str,
        other_space: Callable[[Path], DesignSpace],
        wanted: int | None = None,
    ) -> None:
        self.design_space, self.place, self.key, self._other_space = design_space, place, key, other_space
        self.notes = Notes()
        # What the place names, before its conditions cut that: rows of the design space's points; or solids, by their hulls.
        self.named: Indices | None = None
        self.hulls: list[Indices] = []
        if place.group is not None:
            self._name_group(wanted)
        elif place.names_faces:
            self._name_faces()
        self.conditions: list[Condition] = conditions.of_coordinates(place, design_space, key)
        if self.hulls:
            self.conditions.append(
                conditions.within([design_space.points[hull] for hull in self.hulls], design_space, imprinted=False)
            )
        if place.inside is not None:
            with within(f"{key}.inside"):
                other = other_space(Path(place.inside))
            if design_space.dimension != 3:
                raise InputError(f"{key}.inside: this needs a 3D mesh.")
            self.conditions.append(conditions.within([other.surface], design_space))
        if place.around is not None and place.depth is not None:
            self.conditions.append(self._around(place.around, place.depth))

    @property
    def is_thin(self) -> bool:
        """Whether it has no volume: it names faces or less, or a single coordinate."""
        spans = [(self.place.x, self.place.y, self.place.z)[axis] for axis in self.design_space.frame.axes]
        return self.named is not None or any(span is not None and span[0] == span[1] for span in spans)

    def margins(self, points: Array) -> Array:
        """Positive where points meet the conditions; about the distance to where they cease to."""
        return np.min([one.level(points) for one in self.conditions] or [np.full(len(points), np.inf)], axis=0)

    def holds(self, points: Array) -> Mask:
        """Whatever faces it names."""
        held = np.ones(len(points), dtype=bool)
        for condition in self.conditions:
            held[held] = condition.level(points[held]) >= -self.design_space.slack
        return held

    def piece(self, fineness: float) -> Piece | None:
        """Its facets; or if it holds none, its edges or else its points on them. Curved rims are cut that finely."""
        design_space = self.design_space
        rows = design_space.facets[design_space.outer] if self.named is None else self.named
        outer = rows.shape[1] == design_space.dimension and bool(np.isin(fingerprints(rows), self._outer_keys()).all())
        cutter = Cutter(*simplices.compact(design_space.points, rows))
        for condition in self.conditions:
            self._imprint(cutter, condition, fineness)
            cutter.keep(
                (condition.level(cutter.points)[cutter.rows] >= -design_space.slack).any(axis=1) | condition.curved
            )
        for width in range(rows.shape[1], 0, -1):
            whole = width == rows.shape[1]
            corners = cutter.points[cutter.rows if whole else simplices.sides_of(cutter.rows, width)]
            chosen = self.holds(corners.mean(axis=1))
            # What a single coordinate leaves of a facet or an edge is no wider than the slack.
            chosen &= width == 1 or _widths(corners) > 2 * design_space.slack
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
            self._imprint(cutter, condition, fineness)
        corners = cutter.points[cutter.rows]
        return corners[self.holds(corners.mean(axis=1))]

    def _imprint(self, cutter: Cutter, condition: Condition, fineness: float) -> None:
        if condition.curved:
            cutter.refine(condition.level, min(fineness, condition.fineness))
        if condition.imprinted:
            cutter.imprint(condition.level, self.design_space.slack)

    def _outer_keys(self) -> Indices:
        return fingerprints(self.design_space.facets[self.design_space.outer])

    def _name_group(self, wanted: int | None) -> None:
        design_space = self.design_space
        groups, notes = named_groups(
            self.place, _groups(design_space), self.key, dimension=design_space.dimension, wanted=wanted
        )
        self.notes.add(*notes)
        self.hulls = [group.corners for group in groups if group.dimension == design_space.dimension]
        if self.hulls:
            return
        if (
            wanted == design_space.dimension
            and design_space.cells is not None
            and all(one.dimension is None for one in groups)
        ):
            spanned = np.isin(design_space.cells, np.concatenate([group.corners for group in groups])).all(axis=1)
            if spanned.any():
                self.hulls = [simplices.boundary(design_space.cells[spanned])]
                return
        pieces = [self._spanned(group.corners) if group.dimension is None else group.corners for group in groups]
        width = max(rows.shape[1] for rows in pieces)
        self.named = np.concatenate([rows for rows in pieces if rows.shape[1] == width])
        if width == design_space.dimension:
            keys, outer_keys = fingerprints(self.named), self._outer_keys()
            inner = self.named[~np.isin(keys, outer_keys)]
            self.named = np.r_[design_space.facets[design_space.outer][np.isin(outer_keys, keys)], inner]

    def _spanned(self, nodes: Indices) -> Indices:
        """The outer facets, or else their edges, that a node set is made of; or else its nodes."""
        facets = self.design_space.facets[self.design_space.outer]
        near = facets[np.isin(facets, nodes).any(axis=1)]
        for width in range(facets.shape[1], 1, -1):
            rows = near if width == facets.shape[1] else simplices.sides_of(near, width)
            rows = rows[np.isin(rows, nodes).all(axis=1)]
            if np.isin(nodes, rows).all():
                return rows
        return nodes

    def _name_faces(self) -> None:
        design_space, place, key = self.design_space, self.place, self.key
        numbers, bodies = {face.number for face in design_space.faces}, design_space.bodies
        if place.body is not None:
            _require_known(place.body, [body.number for body in bodies], f"{key}.body", "body", "bodies")
            bodies = [body for body in bodies if body.number in place.body]
            numbers = {number for body in bodies for number in body.faces}
        if place.face is not None:
            _require_known(place.face, [face.number for face in design_space.faces], f"{key}.face", "face", "faces")
            numbers &= set(place.face)
        whole_bodies = not place.given("face", "face_at")
        if place.color is not None:
            _require_colour(design_space, place.color, f"{key}.color")
            coloured = {face.number for face in design_space.faces if face.color == place.color}
            bodies = [body for body in bodies if body.color == place.color]
            numbers &= coloured
            whole_bodies &= bool(bodies) and numbers <= {number for body in bodies for number in body.faces}
        if whole_bodies:
            self.hulls = [body.hull for body in bodies]
            return
        chosen = np.isin(design_space.face_of, list(numbers))
        if not chosen.any():
            raise InputError(f"{key}: no face meets all of these conditions. `lgf check` lists the faces.")
        if place.face_at is not None:
            chosen = design_space.face_of == self._face_at(
                design_space.frame.point(place.face_at, f"{key}.face_at"), chosen
            )
        # Of a face that another body covers in part, the open part is meant.
        open_faces = np.unique(design_space.face_of[chosen & design_space.outer])
        rows = design_space.facets[chosen & (design_space.outer | ~np.isin(design_space.face_of, open_faces))]
        self.named = rows[np.sort(np.unique(fingerprints(rows), return_index=True)[1])]

    def _face_at(self, point: Array, among: Mask) -> int:
        design_space = self.design_space
        among = among & design_space.outer if (among & design_space.outer).any() else among
        corners, face_of = design_space.points[design_space.facets[among]], design_space.face_of[among]
        (distance,), (nearest,), _ = Nearest(corners)(point[None])
        if distance > design_space.size:
            raise InputError(
                f"{self.key}.face_at: the point is {distance:.3g} from a part {design_space.size:.3g} long. Check its unit."
            )
        others = face_of != face_of[nearest]
        if others.any():
            (next_distance,), (rival,), _ = Nearest(corners[others])(point[None])
            if next_distance < distance + 100 * design_space.slack:
                one, other = sorted((face_of[nearest], face_of[others][rival]))
                raise InputError(
                    f"{self.key}.face_at: the point is as near to face {one} as to face {other}. Give a point in "
                    "the middle of the face that you mean."
                )
        if distance > 0.05 * design_space.size:
            self.notes.info(f"{self.key}.face_at: the nearest face, {face_of[nearest]}, is {distance:.3g} away.")
        return int(face_of[nearest])

    def _around(self, where: list[Selector], depth: float) -> Condition:
        grown = []
        for index, place in enumerate(where):
            label = f"{self.key}.around" + f"[{index}]" * (len(where) > 1)
            inner = ResolvedRegion(self.design_space, place, label, self._other_space)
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
    bodies: dict[str, list[Body]] = {}
    of_faces = dict.fromkeys(face.name for face in design_space.faces if face.name)
    for body in design_space.bodies:
        for name in body.names:
            # A face's own name goes before that of an assembly.
            if name == body.name or name not in of_faces:
                bodies.setdefault(name, []).append(body)
    named = [
        Group(name, None, design_space.dimension, np.concatenate([one.hull for one in some]))
        for name, some in bodies.items()
    ]
    for name in (name for name in of_faces if name not in bodies):
        chosen = np.isin(design_space.face_of, [face.number for face in design_space.faces if face.name == name])
        named.append(Group(name, None, design_space.dimension - 1, design_space.facets[chosen]))
    return design_space.groups + named


def _widths(corners: Array) -> Array:
    """The length of a segment, or the least height of a triangle."""
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return longest if corners.shape[1] == 2 else 2 * simplices.sizes(corners) / np.maximum(longest, 1e-300)


def _grazed(corners: Array, chosen: Mask, face_of: Indices) -> Mask:
    """A cylinder of a bore's own radius reaches a hair's breadth into the faces at its ends, which are polygons."""
    areas = simplices.sizes(corners)
    taken = np.bincount(face_of, areas * chosen)
    return ((taken < GRAZED[0] * np.bincount(face_of, areas)) & (taken < GRAZED[1] * taken.sum()))[face_of]


def _require_known(asked: list[int], known: list[int], key: str, noun: str, nouns: str) -> None:
    if missing := [number for number in asked if number not in known]:
        raise InputError(
            f"{key}: there is no {noun} {missing[0]}. The {nouns} run from {min(known)} to {max(known)}, and "
            "`lgf check` lists them."
        )


def _require_colour(design_space: DesignSpace, colour: str, key: str) -> None:
    known = sorted({str(one.color) for some in (design_space.faces, design_space.bodies) for one in some if one.color})
    if colour not in known:
        listed = (
            f"Its colours are {', '.join(known[:20])}." if known else "It has no colours; STEP and IGES can hold them."
        )
        raise InputError(f"{key}: nothing in the file is {colour}. {listed}")
