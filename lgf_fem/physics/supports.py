"""What holds a part: fixed and prescribed components, sliding supports, planes of symmetry and springs."""

from collections.abc import Iterator

import numpy as np

from lgf_fem.backends import Engine, SlidingSupports
from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Note, Severity
from lgf_fem.core.ranks import Array, Indices, Mask, Ranks
from lgf_fem.geometry.motions import rigid_motions
from lgf_fem.geometry.settings import Selector
from lgf_fem.physics.settings import Structure, Support
from lgf_fem.physics.symmetry import symmetry_planes

# The normals of two faces at a node are one direction if they are nearer than about 18 degrees.
DISTINCT = 0.05
# A prescribed displacement runs along a sliding support if less than this share of it points into that.
AGREES = 0.01
# Only nodes can be held. They do not stand for a support if they span this share less than its range does.
MAX_SHORTFALL = 0.1
# Few nodes lie near the poles of a ball, which hold little.
MAX_SHORTFALL_OF_BALL = 0.2
# A rigid motion is free if the supports resist it by less than this share: without sliding supports, and with them.
# The axes of those are fitted, and two that are one agree only so far.
LOOSE = {False: 1e-12, True: 1e-7}
END_ON_NODES = "End the region on nodes, or use smaller cells."


class Supports:
    """Arrays have a row for each owned node."""

    def __init__(self, settings: Structure, engine: Engine, width: int) -> None:
        self.settings, self.engine, self.mesh, self.width = settings, engine, engine.mesh, width
        self.fixed = np.zeros((self.mesh.owned, width), dtype=bool)
        # The values of the fixed components, if any is not zero.
        self.prescribed: Array | None = None
        if settings.is_displaced:
            self.prescribed = np.zeros(self.fixed.shape)
        # By the index of each support: its nodes, and the components that it may push along.
        self.each: dict[int, tuple[Indices, Mask]] = {}
        sliding = []
        for index, support in enumerate(settings.supports):
            key = f"problem.supports[{index}]"
            # A verified part may not reach a support at all.
            if not support.where:
                continue
            if support.kind is None or support.kind == "fixed":
                self.each[index] = self._fix(support, key)
            else:
                sliding.append(self._directions(support, key))
                self.each[index] = sliding[-1].nodes, np.ones(width, dtype=bool)
        self.sliding_supports = self._guides(sliding) if sliding else None
        # Without the planes of symmetry, which an antisymmetric mode crosses.
        self.fixed_by_supports = self.fixed.copy()
        for (axis, _), nodes in symmetry_planes(settings, engine):
            if width > 1:
                self._require_agreement(
                    np.flatnonzero(nodes), np.diag(np.eye(width)[axis])[None], "a plane of symmetry"
                )
                self.fixed[nodes, axis] = True
        self.springs = self._springs()
        self._require_held()

    @property
    def touched(self) -> Mask:
        """The nodes on which any of these acts."""
        touched = self.fixed.any(axis=1) if self.springs is None else (self.fixed | (self.springs != 0)).any(axis=1)
        if self.sliding_supports is not None:
            touched[self.sliding_supports.nodes] = True
        return touched

    def _fix(self, support: Support, key: str) -> tuple[Indices, Mask]:
        components = self._components(support, f"{key}.components")
        nodes = np.flatnonzero(self.engine.nodes(support.where, f"{key}.where"))
        held = nodes[:, None], np.flatnonzero(components)
        if self.prescribed is not None:
            values = self.mesh.frame.vector(support.displacement or [0.0] * 3, f"{key}.displacement")
            if values[~components].any():
                raise InputError(f"{key}.displacement moves a component that the support does not hold. Make that 0.")
            clashes = (self.fixed[held] & (self.prescribed[held] != values[components])).any(axis=1)
            self._refuse_clash(nodes[clashes], key, "an earlier support")
            self.prescribed[held] = values[components]
        self.fixed[held] = True
        return nodes, components

    def _require_agreement(self, nodes: Indices, along: Array, holder: str) -> None:
        """`along` has a projector for each node, onto the directions in which `holder` keeps it at rest."""
        if self.prescribed is None:
            return
        moves, free = self.prescribed[nodes], ~self.fixed[nodes]
        # The components that are not prescribed may make up for those that are.
        unmet, ways = (along @ moves[..., None])[..., 0], along * (free & (np.einsum("naa->na", along) > 1e-6))[:, None]
        unmet -= (ways @ np.linalg.pinv(ways, rcond=1e-6) @ unmet[..., None])[..., 0]
        clashes = np.linalg.norm(unmet, axis=1) > AGREES * np.linalg.norm(moves, axis=1)
        self._refuse_clash(nodes[clashes], "problem.supports: a displacement", holder)

    def _refuse_clash(self, nodes: Indices, key: str, holder: str) -> None:
        mesh = self.mesh
        if len(points := np.concatenate(mesh.ranks.collect(mesh.points_at(nodes)))):
            place = mesh.frame.spell(points[np.lexsort(points.T)[0]], 1e-3 * mesh.cell_size)
            raise InputError(
                f"{key} moves nodes otherwise than {holder} does ({len(points):,}, one at ({place})). Move the "
                "regions apart, or let only one of them hold that component."
            )

    def _components(self, support: Support, key: str) -> Mask:
        """Which components of the solution a support holds."""
        frame = self.mesh.frame
        if support.components is None:
            return np.ones(self.width, dtype=bool)
        given = support.components.lower()
        held = np.array([letter in given for letter in frame.letters])
        if not held.any():
            raise InputError(f"{key}: the mesh is {frame}, and has no {given[0]}.")
        if frame.turned and not held.all() and set(given) - set(frame.letters):
            self.mesh.notes.info(f"{key}: the mesh is {frame}, so this holds only {frame.letters[held.argmax()]}.")
        return held

    def _directions(self, support: Support, key: str) -> SlidingSupports:
        """Its projectors are sums of  n n^T  over the directions n that it holds, and may overlap."""
        from lgf_fem.geometry.design_space.sliding import held_directions

        facets, reach = self.engine.facets(support.where, f"{key}.where")
        nodes = np.flatnonzero(self.engine.nodes(support.where, f"{key}.where"))
        points, pinned = self.mesh.points_at(nodes), support.kind == "pinned"
        sums, on_faces = held_directions(facets, points, reach, pinned=pinned, key=key)
        return SlidingSupports(nodes[on_faces], sums[on_faces])

    def _guides(self, sliding: list[SlidingSupports]) -> SlidingSupports | None:
        """A direction along an axis becomes a fixed component, which is exact and costs nothing."""
        nodes, same = np.unique(np.concatenate([one.nodes for one in sliding]), return_inverse=True)
        sums = np.zeros((len(nodes), self.width, self.width))
        np.add.at(sums, same, np.concatenate([one.projectors for one in sliding]))
        strengths, directions = np.linalg.eigh(sums)
        projectors = np.einsum("nak,nk,nbk->nab", directions, strengths > DISTINCT, directions)
        self._require_agreement(nodes, projectors, "a frictionless or pinned support")
        along_axes = np.einsum("naa->na", projectors) > 1 - 1e-12
        self.fixed[nodes] |= along_axes
        projectors *= ~(along_axes[:, :, None] | along_axes[:, None, :])
        oblique = np.einsum("naa->n", projectors) > 0.5
        return SlidingSupports(nodes[oblique], projectors[oblique]) if self.mesh.ranks.any(oblique) else None

    def _springs(self) -> Array | None:
        springs = None
        for index, spring in enumerate(self.settings.springs):
            key = f"problem.springs[{index}]"
            shares = self.engine.shares(spring.where, f"{key}.where", lumped=True)
            added = shares[:, None] * self.mesh.frame.vector(spring.stiffness, f"{key}.stiffness")
            springs = added if springs is None else springs + added
        return springs

    def _motions(self) -> list[str]:
        """The names of the rigid motions, in their order."""
        if self.width == 1:
            return ["take any temperature"]
        turns = ["turn in its plane"] if self.width == 2 else [f"turn about {letter}" for letter in "xyz"]
        return [f"slide along {letter}" for letter in self.mesh.frame.letters] + turns

    def _require_held(self) -> None:
        """Each body's supports must resist each of its rigid motions."""
        mesh, ranks, sliding_supports = self.mesh, self.mesh.ranks, self.sliding_supports
        marks = self.fixed if self.springs is None else self.fixed | (self.springs > 0)
        bodies = self.engine.bodies(self.touched)
        for body in bodies:
            low, high = body.low, body.high
            motions = rigid_motions((mesh.points_at(body.nodes) - (low + high) / 2) / (high - low).max(), self.width)
            resisted = motions[:, marks[body.nodes]]
            if sliding_supports is not None:
                _, here, there = np.intersect1d(body.nodes, sliding_supports.nodes, return_indices=True)
                guided = np.einsum("nab,mnb->mna", sliding_supports.projectors[there], motions[:, here])
                resisted = np.c_[resisted, guided.reshape(len(motions), -1)]
            loose = unresisted(resisted, ranks, is_guided=sliding_supports is not None)
            if loose.size:
                # A turn about an axis off the centre has a share of sliding too.
                shares = np.sum(loose**2, axis=1)
                turns = shares.max() <= 0.999 and shares[self.width :].max() > 1e-3
                motion = self.width + shares[self.width :].argmax() if turns else shares.argmax()
                centre, several = mesh.frame.spell((low + high) / 2, 1e-3 * (high - low).max()), len(bodies) > 1
                what = f"the body around ({centre}), which shares no face with the rest," if several else "the part"
                raise InputError(
                    f"problem.supports: {what} is free to {self._motions()[motion]}. Add a support that holds it."
                    + "".join(f" {text}" for text in mesh.source.notes.warnings if several)
                )


def unresisted(resisted: Array, ranks: Ranks, *, is_guided: bool) -> Array:
    """As columns, the free mixtures of some rigid motions. `resisted` has a row for each, of what supports hold."""
    strengths, mixtures = np.linalg.eigh(ranks.add(resisted @ resisted.T))
    return mixtures[:, strengths <= LOOSE[is_guided] * strengths[-1]]


def cut_short(settings: Structure, engine: Engine) -> Iterator[Note]:
    """A note for each support whose region ends so far between nodes that the optimizer holds another part."""
    for index, support in enumerate(settings.supports):
        key = f"problem.supports[{index}].where"
        for place in support.where or []:
            for axis, span, widened, allowed in _spans(place, engine, key):
                held = np.ptp(_bounds(engine, place, key), axis=0)
                wanted = np.ptp(_bounds(engine, widened, key)[:, axis].clip(*span))
                # A region that holds one layer of nodes is there to catch a face.
                if wanted - held[axis] > allowed * (wanted if held[axis] else held.max() or np.inf):
                    along = f"{held[axis]:.4g} along {engine.mesh.frame.letters[axis]}"
                    text = f"{key}: its nodes span {along}, and its region {wanted:.4g}. {END_ON_NODES}"
                    yield Note(text, Severity.UNCHECKED)
                    break


def _spans(place: Selector, engine: Engine, key: str) -> Iterator[tuple[int, tuple[float, float], Selector, float]]:
    """Along each axis on which coordinates bound a place: their span, the place a cell wider, and its allowance."""
    frame, cell = engine.mesh.frame, engine.mesh.cell_size
    for axis, letter in enumerate(frame.letters):
        if (span := getattr(place, letter)) is not None and span[0] < span[1]:
            yield axis, span, place.model_copy(update={letter: (span[0] - cell, span[1] + cell)}), MAX_SHORTFALL
        elif place.center is not None and (radius := place.radius) is not None:
            middle, widened = frame.point(place.center, key)[axis], place.model_copy(update={"radius": radius + cell})
            yield axis, (middle - radius, middle + radius), widened, MAX_SHORTFALL_OF_BALL


def _bounds(engine: Engine, place: Selector, key: str) -> Array:
    """The lowest and the highest coordinates of a place's nodes."""
    with engine.selections.unrecorded():
        points = engine.mesh.points_at(np.flatnonzero(engine.nodes([place], key)))
    own = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    lows, highs = zip(*engine.mesh.ranks.collect(own), strict=True)
    return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])
