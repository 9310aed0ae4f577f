"""What a place of the study means on a room, whatever cells the room is later given."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.design_space import Body, Room, conditions
from lgf_fem.geometry.design_space.conditions import Condition
from lgf_fem.geometry.naming import named_groups
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.serial_mesh import Group, fingerprints
from lgf_fem.geometry.settings import Place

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


class Choice:
    """`key` starts the messages. `other_room` reads the file of an `inside`."""

    def __init__(
        self, room: Room, place: Place, key: str, other_room: Callable[[Path], Room], wanted: int | None = None
    ) -> None:
        self.room, self.place, self.key, self._other_room = room, place, key, other_room
        self.notes: list[str] = []
        # What the place names, before its conditions cut that: rows of the room's points; or solids, by their hulls.
        self.named: Indices | None = None
        self.hulls: list[Indices] = []
        if place.group is not None:
            self._name_group(wanted)
        elif place.names_faces:
            self._name_faces()
        self.conditions: list[Condition] = conditions.of_coordinates(place, room, key)
        if self.hulls:
            self.conditions.append(conditions.within([room.points[hull] for hull in self.hulls], room, imprinted=False))
        if place.inside is not None:
            with within(f"{key}.inside"):
                other = other_room(Path(place.inside))
            if room.dimension != 3:
                raise InputError(f"{key}.inside: this needs a 3D mesh.")
            self.conditions.append(conditions.within([other.surface], room))
        if place.around is not None and place.depth is not None:
            self.conditions.append(self._around(place.around, place.depth))

    @property
    def is_thin(self) -> bool:
        """Whether it has no volume: it names faces or less, or a single coordinate."""
        spans = [(self.place.x, self.place.y, self.place.z)[axis] for axis in self.room.frame.axes]
        return self.named is not None or any(span is not None and span[0] == span[1] for span in spans)

    def margins(self, points: Array) -> Array:
        """Positive where points meet the conditions; about the distance to where they cease to."""
        return np.min([one.level(points) for one in self.conditions] or [np.full(len(points), np.inf)], axis=0)

    def holds(self, points: Array) -> Mask:
        """Whatever faces it names."""
        held = np.ones(len(points), dtype=bool)
        for condition in self.conditions:
            held[held] = condition.level(points[held]) >= -self.room.slack
        return held

    def piece(self, fineness: float) -> Piece | None:
        """Its facets; or if it holds none, its edges or else its points on them. Curved rims are cut that finely."""
        room = self.room
        rows = room.facets[room.outer] if self.named is None else self.named
        outer = rows.shape[1] == room.dimension and bool(np.isin(fingerprints(rows), self._outer_keys()).all())
        cutter = Cutter(*simplices.compact(room.points, rows))
        for condition in self.conditions:
            self._imprint(cutter, condition, fineness)
            cutter.keep((condition.level(cutter.points)[cutter.rows] >= -room.slack).any(axis=1) | condition.curved)
        for width in range(rows.shape[1], 0, -1):
            whole = width == rows.shape[1]
            corners = cutter.points[cutter.rows if whole else simplices.sides_of(cutter.rows, width)]
            chosen = self.holds(corners.mean(axis=1))
            # What a single coordinate leaves of a facet or an edge is no wider than the slack.
            chosen &= width == 1 or _widths(corners) > 2 * room.slack
            if whole and self.named is None and any(one.curved for one in self.conditions):
                chosen &= ~_grazed(corners, chosen, room.face_of[room.outer][cutter.origins])
            if chosen.any():
                return Piece(corners[chosen], outer and whole)
        return None

    def cells_within(self, fineness: float) -> Array:
        """The corners of simplices that fill what it holds of a room with cells."""
        assert self.room.cells is not None
        cutter = Cutter(self.room.points, self.room.cells)
        for condition in self.conditions:
            self._imprint(cutter, condition, fineness)
        corners = cutter.points[cutter.rows]
        return corners[self.holds(corners.mean(axis=1))]

    def _imprint(self, cutter: Cutter, condition: Condition, fineness: float) -> None:
        if condition.curved:
            cutter.refine(condition.level, min(fineness, condition.fineness))
        if condition.imprinted:
            cutter.imprint(condition.level, self.room.slack)

    def _outer_keys(self) -> Indices:
        return fingerprints(self.room.facets[self.room.outer])

    def _name_group(self, wanted: int | None) -> None:
        room = self.room
        groups, self.notes = named_groups(self.place, _groups(room), self.key, dimension=room.dimension, wanted=wanted)
        self.hulls = [group.corners for group in groups if group.dimension == room.dimension]
        if self.hulls:
            return
        if wanted == room.dimension and room.cells is not None and all(one.dimension is None for one in groups):
            spanned = np.isin(room.cells, np.concatenate([group.corners for group in groups])).all(axis=1)
            if spanned.any():
                self.hulls = [simplices.boundary(room.cells[spanned])]
                return
        pieces = [self._spanned(group.corners) if group.dimension is None else group.corners for group in groups]
        width = max(rows.shape[1] for rows in pieces)
        self.named = np.concatenate([rows for rows in pieces if rows.shape[1] == width])
        if width == room.dimension:
            keys, outer_keys = fingerprints(self.named), self._outer_keys()
            inner = self.named[~np.isin(keys, outer_keys)]
            self.named = np.r_[room.facets[room.outer][np.isin(outer_keys, keys)], inner]

    def _spanned(self, nodes: Indices) -> Indices:
        """The outer facets, or else their edges, that a node set is made of; or else its nodes."""
        facets = self.room.facets[self.room.outer]
        near = facets[np.isin(facets, nodes).any(axis=1)]
        for width in range(facets.shape[1], 1, -1):
            rows = near if width == facets.shape[1] else simplices.sides_of(near, width)
            rows = rows[np.isin(rows, nodes).all(axis=1)]
            if np.isin(nodes, rows).all():
                return rows
        return nodes

    def _name_faces(self) -> None:
        room, place, key = self.room, self.place, self.key
        numbers, bodies = {face.number for face in room.faces}, room.bodies
        if place.body is not None:
            _require_known(place.body, [body.number for body in bodies], f"{key}.body", "body", "bodies")
            bodies = [body for body in bodies if body.number in place.body]
            numbers = {number for body in bodies for number in body.faces}
        if place.face is not None:
            _require_known(place.face, [face.number for face in room.faces], f"{key}.face", "face", "faces")
            numbers &= set(place.face)
        whole_bodies = not place.given("face", "face_at")
        if place.color is not None:
            _require_colour(room, place.color, f"{key}.color")
            coloured = {face.number for face in room.faces if face.color == place.color}
            bodies = [body for body in bodies if body.color == place.color]
            numbers &= coloured
            whole_bodies &= bool(bodies) and numbers <= {number for body in bodies for number in body.faces}
        if whole_bodies:
            self.hulls = [body.hull for body in bodies]
            return
        chosen = np.isin(room.face_of, list(numbers))
        if not chosen.any():
            raise InputError(f"{key}: no face meets all of these conditions. `lgf check` lists the faces.")
        if place.face_at is not None:
            chosen = room.face_of == self._face_at(room.frame.point(place.face_at, f"{key}.face_at"), chosen)
        # Of a face that another body covers in part, the open part is meant.
        open_faces = np.unique(room.face_of[chosen & room.outer])
        rows = room.facets[chosen & (room.outer | ~np.isin(room.face_of, open_faces))]
        self.named = rows[np.sort(np.unique(fingerprints(rows), return_index=True)[1])]

    def _face_at(self, point: Array, among: Mask) -> int:
        room = self.room
        among = among & room.outer if (among & room.outer).any() else among
        corners, face_of = room.points[room.facets[among]], room.face_of[among]
        (distance,), (nearest,), _ = Nearest(corners)(point[None])
        if distance > room.size:
            raise InputError(
                f"{self.key}.face_at: the point is {distance:.3g} from a part {room.size:.3g} long. Check its unit."
            )
        others = face_of != face_of[nearest]
        if others.any():
            (next_distance,), (rival,), _ = Nearest(corners[others])(point[None])
            if next_distance < distance + 100 * room.slack:
                one, other = sorted((face_of[nearest], face_of[others][rival]))
                raise InputError(
                    f"{self.key}.face_at: the point is as near to face {one} as to face {other}. Give a point in "
                    "the middle of the face that you mean."
                )
        if distance > 0.05 * room.size:
            self.notes.append(f"{self.key}.face_at: the nearest face, {face_of[nearest]}, is {distance:.3g} away.")
        return int(face_of[nearest])

    def _around(self, where: list[Place], depth: float) -> Condition:
        grown = []
        for index, place in enumerate(where):
            label = f"{self.key}.around" + f"[{index}]" * (len(where) > 1)
            inner = Choice(self.room, place, label, self._other_room)
            self.notes += inner.notes
            if inner.named is None:
                grown.append(conditions.grown(inner.conditions, depth))
            elif (piece := inner.piece(depth)) is not None:
                grown.append(conditions.near(piece.corners, depth))
            else:
                raise InputError(f"{label}: the region selects nothing.")
        return conditions.union(grown)


def _groups(room: Room) -> list[Group]:
    """With the names that a CAD file gives its bodies and faces."""
    bodies: dict[str, list[Body]] = {}
    of_faces = dict.fromkeys(face.name for face in room.faces if face.name)
    for body in room.bodies:
        for name in body.names:
            # A face's own name goes before that of an assembly.
            if name == body.name or name not in of_faces:
                bodies.setdefault(name, []).append(body)
    named = [
        Group(name, None, room.dimension, np.concatenate([one.hull for one in some])) for name, some in bodies.items()
    ]
    for name in (name for name in of_faces if name not in bodies):
        chosen = np.isin(room.face_of, [face.number for face in room.faces if face.name == name])
        named.append(Group(name, None, room.dimension - 1, room.facets[chosen]))
    return room.groups + named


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


def _require_colour(room: Room, colour: str, key: str) -> None:
    known = sorted({str(one.color) for some in (room.faces, room.bodies) for one in some if one.color})
    if colour not in known:
        listed = (
            f"Its colours are {', '.join(known[:20])}." if known else "It has no colours; STEP and IGES can hold them."
        )
        raise InputError(f"{key}: nothing in the file is {colour}. {listed}")
