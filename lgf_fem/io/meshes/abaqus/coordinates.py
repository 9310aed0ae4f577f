"""Local coordinate systems, and the placement of an instance."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from lgf_fem.core.ranks import Array
from lgf_fem.io.meshes.abaqus.cards import KeywordCard
from lgf_fem.io.meshes.abaqus.tables import reals


@dataclass(frozen=True)
class RigidMotion:
    """A rigid motion. The rows of `axes` are where the x, y and z axes go."""

    axes: Array = field(default_factory=lambda: np.eye(3))
    origin: Array = field(default_factory=lambda: np.zeros(3))

    def __call__(self, points: Array) -> Array:
        return points @ self.axes + self.origin


def unit(vector: Array, card: KeywordCard) -> Array:
    if not (length := np.linalg.norm(vector)) > 1e-100:
        raise card.error("gives points that define no direction: they coincide, or lie in a line. Move one")
    return vector / length


def _exact(cosines: Array) -> Array:
    """Right angles without rounding errors, so that a flat mesh stays in its plane."""
    nearest = np.rint(cosines)
    return np.where(np.abs(cosines - nearest) < 1e-15, nearest, cosines)


def cartesian(points: Array, card: KeywordCard) -> Array:
    """From the card's SYSTEM=: C is (r, θ, z), and S is (r, θ, φ) with φ up from the xy plane, in degrees."""
    system = card.squeezed("SYSTEM", "R")
    if system in ("R", "RC"):
        return points
    if system not in ("C", "S"):
        raise card.error(f"has SYSTEM={system}. Use R, C or S")
    radius, height = points[:, 0], points[:, 2]
    if system == "S":
        elevation = np.radians(points[:, 2])
        radius, height = radius * _exact(np.cos(elevation)), radius * _exact(np.sin(elevation))
    azimuth = np.radians(points[:, 1])
    return np.column_stack([radius * _exact(np.cos(azimuth)), radius * _exact(np.sin(azimuth)), height])


def local_system(card: KeywordCard) -> RigidMotion:
    """*SYSTEM: the origin, a point on the x axis, and a point in the xy plane. Without data, the global system."""
    if not card.rows:
        return RigidMotion()
    origin, on_x, in_plane = reals(card.rows[0], card, 9).reshape(3, 3)
    if len(card.rows) > 1:
        in_plane = reals(card.rows[1], card, 3)
    if len(card.rows) > 1 or len(card.rows[0]) > 6:
        x = unit(on_x - origin, card)
        z = unit(np.cross(x, in_plane - origin), card)
    elif len(card.rows[0]) > 3:
        x, z = unit((on_x - origin) * [1, 1, 0], card), np.array([0.0, 0.0, 1.0])
    else:
        return RigidMotion(origin=origin)
    return RigidMotion(np.array([x, np.cross(z, x), z]), origin)


def placement(card: KeywordCard, turns: int = 1) -> RigidMotion:
    """A line that shifts, and then a line that turns about an axis through two points, by an angle in degrees."""
    rows = card.rows[:]
    shift = reals(rows.pop(0), card, 3) if rows and len(rows[0]) <= 3 else np.zeros(3)
    if len(rows) > 1 or (rows and len(rows[0]) not in (6, 7)):
        raise card.error("needs a line with a shift, and then at most one with two points and an angle")
    start, end, (angle,) = np.split(reals(rows[0] if rows else [], card, 7), [3, 6])
    if angle == 0:
        return RigidMotion(origin=shift)
    turn = Rotation.from_rotvec(turns * angle % 360 * unit(end - start, card), degrees=True)
    axes = _exact(turn.as_matrix().T)
    return RigidMotion(axes, (shift - start) @ axes + start)
