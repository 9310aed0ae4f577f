"""What holds a part: fixed and prescribed components, sliding supports, planes of symmetry, springs and films."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from lgf_fem.backends import Engine, SlidingSupports
from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Note, Severity
from lgf_fem.core.ranks import Array, Indices, Mask, Ranks
from lgf_fem.geometry.motions import rigid_motions
from lgf_fem.geometry.settings import Selector
from lgf_fem.physics.exposed import exposed
from lgf_fem.physics.films import Films
from lgf_fem.physics.settings import Structure, Support
from lgf_fem.physics.symmetry import symmetry_planes

type Span = tuple[float, float]

# The normals of two faces at a node are one direction if they are nearer than about 18 degrees.
MIN_DIRECTION_STRENGTH = 0.05
# A prescribed displacement runs along a sliding support if less than this share of it points into that.
MAX_NORMAL_SHARE = 0.01
# Only nodes can be held. They do not stand for a support if they span this share less than its range does.
MAX_SHORTFALL = 0.1
# Few nodes lie near the poles of a ball, which hold little.
MAX_SHORTFALL_OF_BALL = 0.2
# A rigid motion is free if the supports resist it by less than this share.
MIN_RESISTANCE = 1e-12
# The axes of sliding supports are fitted, so two that are one agree less closely.
MIN_SLIDING_RESISTANCE = 1e-7
END_ON_NODES = "End the region on nodes, or use smaller cells."


@dataclass(frozen=True)
class Restraints:
    """Arrays have a row for each owned node."""

    fixed: Mask
    springs: Array | None
    sliding_supports: SlidingSupports | None


class Supports:
    """Arrays have a row for each owned node."""

    def __init__(self, settings: Structure, engine: Engine, block_size: int) -> None:
        self.settings, self.engine, self.mesh, self.block_size = settings, engine, engine.mesh, block_size
        self.fixed = np.zeros((self.mesh.owned, block_size), dtype=bool)
        # The values of the fixed components, if any is not zero.
        self.prescribed: Array | None = np.zeros(self.fixed.shape) if settings.is_displaced else None
        # By the index of each support: its nodes, and the components that it may push along.
        self.each: dict[int, tuple[Indices, Mask]] = {}
        sliding = []
        for index, support in enumerate(settings.supports):
            key = settings.key("supports", index)
            # A verified part may not reach a support at all.
            if not support.where or support.convection:
                continue
            if support.kind is None or support.kind == "fixed":
                self.each[index] = self._fix(support, key)
            else:
                sliding.append(self._directions(support, key))
                self.each[index] = sliding[-1].nodes, np.ones(block_size, dtype=bool)
        self.sliding_supports = self._merged(sliding) if sliding else None
        # Without the planes of symmetry, which an antisymmetric mode crosses.
        self.fixed_by_supports = self.fixed.copy()
        for (axis, _), nodes in symmetry_planes(settings, engine):
            if block_size > 1:
                across = np.diag(np.eye(block_size)[axis])[None]
                self._require_agreement(np.flatnonzero(nodes), across, "a plane of symmetry")
                self.fixed[nodes, axis] = True
        self.films = self._films()
        # With the films, as they are on solid.
        self.springs = self._springs() if self.films is None else self.films.springs()
        if settings.inertia_relief:
            self._require_one_body()
        else:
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
            values = np.array([support.surroundings - self.settings.datum])
            if self.block_size > 1:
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
        unmet = (along @ moves[..., None])[..., 0]
        ways = along * (free & (np.einsum("naa->na", along) > 1e-6))[:, None]
        unmet -= (ways @ np.linalg.pinv(ways, rcond=1e-6) @ unmet[..., None])[..., 0]
        clashes = np.linalg.norm(unmet, axis=1) > MAX_NORMAL_SHARE * np.linalg.norm(moves, axis=1)
        self._refuse_clash(nodes[clashes], "problem.supports: a displacement", holder)

    def _refuse_clash(self, nodes: Indices, key: str, holder: str) -> None:
        mesh = self.mesh
        if len(points := np.concatenate(mesh.ranks.collect(mesh.points_at(nodes)))):
            point = mesh.frame.spell(points[np.lexsort(points.T)[0]], 1e-3 * mesh.cell_size)
            does = "gives nodes another temperature" if self.block_size == 1 else "moves nodes otherwise"
            advice = "Move the regions apart" + ", or let only one of them hold that component" * (self.block_size > 1)
            raise InputError(f"{key} {does} than {holder} does ({len(points):,}, one at ({point})). {advice}.")

    def _components(self, support: Support, key: str) -> Mask:
        """Which components of the solution a support holds."""
        frame = self.mesh.frame
        if support.components is None:
            return np.ones(self.block_size, dtype=bool)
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

    def _merged(self, sliding: list[SlidingSupports]) -> SlidingSupports | None:
        """A direction along an axis becomes a fixed component, which is exact and costs nothing."""
        nodes, same = np.unique(np.concatenate([one.nodes for one in sliding]), return_inverse=True)
        sums = np.zeros((len(nodes), self.block_size, self.block_size))
        np.add.at(sums, same, np.concatenate([one.projectors for one in sliding]))
        strengths, directions = np.linalg.eigh(sums)
        projectors = np.einsum("nak,nk,nbk->nab", directions, strengths > MIN_DIRECTION_STRENGTH, directions)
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

    def _films(self) -> Films | None:
        settings, entries = self.settings, []
        thickness = settings.thickness if self.mesh.dimension == 2 else 1.0
        for index, support in enumerate(settings.supports):
            if support.convection and support.where:
                key = f"{settings.key('supports', index)}.where"
                lumped = partial(self.engine.areas, lumped=True)
                areas = thickness * exposed(self.engine, lumped, support.where, key, settings.symmetry, is_film=True)
                nodes, ambient = np.flatnonzero(areas), support.surroundings - settings.datum
                entries.append((nodes, support.convection * areas[nodes], np.full(len(nodes), ambient)))
        if not entries:
            return None
        nodes, conductances, ambients = map(np.concatenate, zip(*entries, strict=True))
        return Films(nodes, conductances, ambients, self.mesh.owned)

    def _require_one_body(self) -> None:
        if (count := len(self.engine.bodies(self.touched))) > 1:
            raise InputError(f"problem.inertia_relief: this is for one body, and there are {count} that share no face.")

    def _require_held(self) -> None:
        """Each body's supports must resist each of its rigid motions."""
        mesh, sliding = self.mesh, self.sliding_supports
        held = self.fixed if self.springs is None else self.fixed | (self.springs > 0)
        bodies = self.engine.bodies(self.touched)
        for body in bodies:
            centre, size = (body.low + body.high) / 2, (body.high - body.low).max()
            motions = rigid_motions((mesh.points_at(body.nodes) - centre) / size, self.block_size)
            resisted = motions[:, held[body.nodes]]
            if sliding is not None:
                _, here, there = np.intersect1d(body.nodes, sliding.nodes, return_indices=True)
                normal = np.einsum("nab,mnb->mna", sliding.projectors[there], motions[:, here])
                resisted = np.c_[resisted, normal.reshape(len(motions), -1)]
            if (loose := unresisted(resisted, mesh.ranks, has_sliding=sliding is not None)).size:
                what, warnings = "the part", mesh.source.notes.warnings if len(bodies) > 1 else []
                if len(bodies) > 1:
                    around = mesh.frame.spell(centre, 1e-3 * size)
                    what = f"the body around ({around}), which shares no face with the rest,"
                text = f"{self.settings.key('supports')}: {what} is free to {self._named(loose)}."
                flies = self.block_size > 1 and len(bodies) == 1 and not self.settings.supports
                text += f" Add a support that holds it{', or set inertia_relief = true if it flies free' * flies}."
                raise InputError(" ".join([text, *warnings]))

    def _named(self, loose: Array) -> str:
        """The rigid motion that has the largest share in some free mixtures."""
        if self.block_size == 1:
            return "take any temperature"
        shares = np.sum(loose**2, axis=1)
        # A turn about an axis off the centre has a share of sliding too.
        is_turn = shares.max() <= 0.999 and shares[self.block_size :].max() > 1e-3
        turns = ["turn in its plane"] if self.block_size == 2 else [f"turn about {letter}" for letter in "xyz"]
        names = [f"slide along {letter}" for letter in self.mesh.frame.letters] + turns
        return turns[shares[self.block_size :].argmax()] if is_turn else names[shares.argmax()]


def unresisted(resisted: Array, ranks: Ranks, *, has_sliding: bool) -> Array:
    """As columns, the free mixtures of some rigid motions. `resisted` has a row for each, of what supports hold."""
    strengths, mixtures = np.linalg.eigh(ranks.add(resisted @ resisted.T))
    return mixtures[:, strengths <= (MIN_SLIDING_RESISTANCE if has_sliding else MIN_RESISTANCE) * strengths[-1]]


def cut_short(settings: Structure, engine: Engine) -> Iterator[Note]:
    """A note for each support whose region ends so far between nodes that the optimizer holds another part."""
    for index, support in enumerate(settings.supports):
        key = f"problem.supports[{index}].where"
        for selector in [] if support.convection else support.where or []:
            for axis, span, widened, allowed in _spans(selector, engine, key):
                held = np.ptp(_bounds(engine, selector, key), axis=0)
                wanted = np.ptp(_bounds(engine, widened, key)[:, axis].clip(*span))
                # A region that holds one layer of nodes is there to catch a face.
                if wanted - held[axis] > allowed * (wanted if held[axis] else held.max() or np.inf):
                    along = f"{held[axis]:.4g} along {engine.mesh.frame.letters[axis]}"
                    text = f"{key}: its nodes span {along}, and its region {wanted:.4g}. {END_ON_NODES}"
                    yield Note(text, Severity.UNCHECKED)
                    break


def _spans(selector: Selector, engine: Engine, key: str) -> Iterator[tuple[int, Span, Selector, float]]:
    """For each axis that coordinates bound: their span, the selector a cell wider, and the shortfall allowed."""
    frame, cell = engine.mesh.frame, engine.mesh.cell_size
    for axis, letter in enumerate(frame.letters):
        if (span := getattr(selector, letter)) is not None and span[0] < span[1]:
            yield axis, span, selector.model_copy(update={letter: (span[0] - cell, span[1] + cell)}), MAX_SHORTFALL
        elif selector.center is not None and (radius := selector.radius) is not None:
            middle = frame.point(selector.center, key)[axis]
            widened = selector.model_copy(update={"radius": radius + cell})
            yield axis, (middle - radius, middle + radius), widened, MAX_SHORTFALL_OF_BALL


def _bounds(engine: Engine, selector: Selector, key: str) -> Array:
    """The lowest and the highest coordinates of a selector's nodes."""
    with engine.selections.unrecorded():
        points = engine.mesh.points_at(np.flatnonzero(engine.nodes([selector], key)))
    own = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    lows, highs = zip(*engine.mesh.ranks.collect(own), strict=True)
    return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])
