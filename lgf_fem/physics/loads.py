"""The study's loads as values on the nodes, gathered into load cases."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.backends import Engine, SlidingSupports, Volume
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.simplices import unit
from lgf_fem.problems.topology.settings import Load, Topology
from lgf_fem.runtime import memory

# A load is mainly a force, and not a moment or a squeeze, if its resultant is this share of its nodal forces' sizes.
MAINLY_A_FORCE = 0.5


@dataclass(frozen=True)
class BodyForce:
    """Forces for each volume of solid material, each in a region. What they add up to depends on the design."""

    terms: list[tuple[Volume, Array]]

    def nodal(self, material: Array) -> Array:
        """For the share of each owned cell that is material. It has a row for each owned node."""
        return np.sum([np.outer(volume.spread(material), pull) for volume, pull in self.terms], axis=0)

    def work(self, motion: Array) -> Array:
        """The transpose of `nodal`: its work on each cell, were that solid."""
        return np.sum([volume.integrate(motion @ pull) for volume, pull in self.terms], axis=0)


@dataclass(frozen=True)
class LoadCase:
    name: str
    weight: float
    # On owned nodes.
    load: Array
    body_force: BodyForce | None
    # Of the load on the nodes, with any that acts on supports: along the file's axes, and about its origin.
    force: Array
    moment: Array


class Loads:
    """Arrays have a row for each owned node."""

    def __init__(
        self,
        settings: Topology,
        engine: Engine,
        fixed: Mask,
        thickness: float,
        sliding_supports: SlidingSupports | None = None,
    ) -> None:
        self.settings, self.engine, self.mesh, self.thickness = settings, engine, engine.mesh, thickness
        self.fixed, self.frame, self.ranks = fixed, engine.mesh.frame, engine.mesh.ranks
        self.masses = self._masses()
        loads = [self._load(load, f"problem.loads[{index}]") for index, load in enumerate(settings.loads)]
        self.cases = [self._case(name, loads) for name in settings.cases]
        for index, (nodal, _) in enumerate(loads):
            engine.selections.report_lost(
                self._share_on_supports(nodal, sliding_supports), f"problem.loads[{index}]", "supports"
            )

    def _masses(self) -> list[Array]:
        return [
            added.mass * self.engine.shares(added.where, f"problem.masses[{index}].where", lumped=True)
            for index, added in enumerate(self.settings.masses)
        ]

    def point_masses(self) -> Array:
        """All added masses together."""
        return sum(self.masses, np.zeros(self.mesh.owned))

    def on_solid(self, case: LoadCase) -> Array:
        """A case's load with the weight of a mesh that is all material."""
        if case.body_force is None:
            return case.load
        return case.load + case.body_force.nodal(np.ones(len(self.mesh.cell_ids))).ravel()

    def _load(self, load: Load, key: str) -> tuple[Array, BodyForce | None]:
        """Its nodal values, and its body force."""
        mesh, engine, kind, place = self.mesh, self.engine, load.kind, f"{key}.where"
        if load.moment is not None or load.at is not None:
            return self._through_a_point(load, key), None
        given = getattr(load, kind)
        value = self.frame.vector(given, f"{key}.{kind}") if isinstance(given, list) else np.array([given])
        if kind == "acceleration":
            nodal = self.point_masses()[:, None] * value
            weight = self.thickness * (self.settings.material.density or 0.0) * value
            return nodal, BodyForce([(engine, weight)])
        if kind in ("body_force", "source"):
            volume = engine if load.where is None else engine.volume(load.where, place)
            if kind == "body_force":
                return np.zeros(self.fixed.shape), BodyForce([(volume, self.thickness * value)])
            return self.thickness * volume.spread(np.ones(len(mesh.cell_ids)))[:, None] * value, None
        assert load.where is not None
        if load.bearing:
            return self._bearing(engine.normals(load.where, place), value, key), None
        if kind in ("force", "heat"):
            return engine.shares(load.where, place)[:, None] * value, None
        if kind == "pressure":
            return -self.thickness * value * engine.normals(load.where, place), None
        return self.thickness * engine.areas(load.where, place)[:, None] * value, None

    def _moment(self, given: list[float] | float | None, key: str) -> Array:
        """Along the file's three axes."""
        frame, moment = self.frame, np.zeros(3)
        if (
            isinstance(given, list)
            and len(given) == 3
            and (not frame.across or not np.array(given)[list(frame.axes)].any())
        ):
            return np.array(given, dtype=float)
        if isinstance(given, float) and frame.across:
            moment[frame.across] = given
        elif given is not None:
            needs = f"one number, about {'xyz'[frame.across[0]]}" if frame.across else "the components [x, y, z]"
            raise InputError(f"{key}: the mesh is {frame}, so a moment has {needs}.")
        return moment

    def _through_a_point(self, load: Load, key: str) -> Array:
        """The least tractions with this force and moment, which vary linearly. They add no stiffness, like an RBE3."""
        assert load.where is not None
        frame, ranks, shares = self.frame, self.ranks, self.engine.shares(load.where, f"{key}.where")
        nodes = np.flatnonzero(shares)
        points, shares = self.mesh.points_at(nodes), shares[nodes]
        centre = ranks.add(shares @ points)
        arms, force = frame.file_vectors(points - centre), np.zeros(3)
        moment = self._moment(load.moment, f"{key}.moment")
        if load.force is not None:
            force = frame.file_vectors(frame.vector(load.force, f"{key}.force")[None])[0]
        if load.at is not None:
            moment += np.cross(frame.file_vectors(frame.point(load.at, f"{key}.at")[None] - centre)[0], force)
        spread = ranks.add((shares[:, None] * arms).T @ arms)
        inertia, size = np.trace(spread) * np.eye(3) - spread, float((self.mesh.high - self.mesh.low).max())
        turn = np.linalg.lstsq(inertia, moment, rcond=1e-9)[0] * (np.trace(spread) > (1e-7 * size) ** 2)
        if np.linalg.norm(inertia @ turn - moment) > 1e-6 * (np.linalg.norm(moment) + size * np.linalg.norm(force)):
            raise InputError(f"{key}: a point, or a line about itself, cannot take a moment. Let it act on a face.")
        nodal = np.zeros(self.fixed.shape)
        nodal[nodes] = shares[:, None] * (force + np.cross(turn, arms))[:, frame.axes]
        return nodal

    def _bearing(self, normals: Array, force: Array, key: str) -> Array:
        """A pressure that falls as the cosine on the half that the force points into, which takes the axial part."""
        ranks, areas, directions = self.ranks, np.linalg.norm(normals, axis=1), unit(normals)
        spreads, axes = np.linalg.eigh(ranks.add(normals.T @ directions))
        across = axes[:, -2:]
        if spreads[-2] < 0.02 * spreads[-1] or spreads[:-2].sum() > 0.05 * spreads[-1]:
            raise InputError(
                f"{key}: a bearing load needs the faces of bores or pins with parallel axes, and no others."
            )
        radial = lean = across @ (across.T @ force)
        if np.linalg.norm(radial) <= 1e-3 * np.linalg.norm(force):
            raise InputError(f"{key}: a bearing load presses across its bore, and this force is along the axis.")
        # On a part of a bore the pressure must lean, so that its sum still points along the force.
        for _ in range(30):
            pressed = directions @ lean < 0
            response = across.T @ ranks.add(normals[pressed].T @ directions[pressed]) @ across
            lean = across @ np.linalg.lstsq(response, across.T @ radial, rcond=1e-6)[0]
        pressure = np.maximum(-directions @ lean, 0.0)
        nodal = -pressure[:, None] * normals
        missing = force - ranks.add(nodal.sum(axis=0))
        if np.linalg.norm(across.T @ missing) > 0.02 * np.linalg.norm(radial):
            raise InputError(f"{key}: no pressure on these faces adds up to this force. Select the whole bore.")
        return nodal + (pressure * areas / ranks.dot(pressure, areas))[:, None] * missing

    def _share_on_supports(self, nodal: Array, sliding_supports: SlidingSupports | None) -> float:
        """Of a force, parts that cancel each other do not count, such as those of a pin's pressure to both sides."""
        ranks, held = self.ranks, nodal * self.fixed
        if sliding_supports is not None:
            held[sliding_supports.nodes] += np.einsum(
                "nab,nb->na", sliding_supports.projectors, (nodal - held)[sliding_supports.nodes]
            )
        size, resultant = ranks.sum(np.linalg.norm(nodal, axis=1)), np.linalg.norm(ranks.add(nodal.sum(axis=0)))
        if resultant > MAINLY_A_FORCE * size:
            return float(np.linalg.norm(ranks.add(held.sum(axis=0))) / resultant)
        return ranks.sum(np.linalg.norm(held, axis=1)) / (size or 1.0)

    def _is_weightless(self, body: BodyForce | None) -> bool:
        return body is None or not self.ranks.any(body.nodal(np.ones(len(self.mesh.cell_ids))))

    def totals(self, nodal: Array) -> tuple[Array, Array]:
        """The force, and the moment about the origin. For heat, the first has the total and the second is zero."""
        if nodal.shape[1] == 1:
            return np.array([self.ranks.sum(nodal), 0.0, 0.0]), np.zeros(3)
        nodes = np.flatnonzero(nodal.any(axis=1))
        points, forces = self.frame.file_points(self.mesh.points_at(nodes)), self.frame.file_vectors(nodal[nodes])
        return self.ranks.add(forces.sum(axis=0)), self.ranks.add(np.cross(points, forces).sum(axis=0))

    def _case(self, name: str, loads: list[tuple[Array, BodyForce | None]]) -> LoadCase:
        ranks, free = self.ranks, ~self.fixed
        own = [pair for pair, load in zip(loads, self.settings.loads, strict=True) if load.case in (None, name)]
        total = sum((nodal for nodal, _ in own), np.zeros(self.fixed.shape))
        terms = [term for _, body in own if body is not None for term in body.terms]
        body = BodyForce(terms) if terms else None
        largest = max((ranks.max(np.abs(nodal)) for nodal, _ in own), default=0.0)
        is_idle = ranks.max(np.abs(total * free)) <= 1e-12 * largest and self._is_weightless(body)
        if is_idle and not self.settings.is_displaced:
            held = ranks.max(np.abs(total)) > 1e-12 * largest
            raise InputError(
                f"problem.loads: the load{f' of case {name!r}' if name else ''} "
                + ("acts only where supports hold the part. Move it." if held else "is zero. Give it a size.")
            )
        weight = self.settings.case_weights.get(name, 1.0)
        return LoadCase(name, weight, memory.sparsely((total * free).ravel()), body, *self.totals(total))
