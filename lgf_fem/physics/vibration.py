"""The lowest frequencies of a design:  K(density) x = (2 pi f)^2 M(density) x,  with the consistent mass.

Below a density of 0.1 mass fades faster than stiffness (Du and Olhoff, 2007), so that the void has no low modes.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.backends import Stiffness
from lgf_fem.backends.lobpcg import Pencil, lowest_modes
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.interpolation import fading

# By dimension, the modes that are followed. An optimum can have as many equal ones as there are dimensions.
FOLLOWED_MODES = {2: 3, 3: 4}
FADING_POWER = 6.0
# The lowest mode's error in energy, as a multiple of the solver's tolerance.
MIN_MODE_SLACK = 30.0
# That of a higher mode grows with the fourth power of its frequency, up to this multiple.
MAX_MODE_SLACK = 300.0
# A solve that only preconditions stops at this multiple, or at a tenth of its first error.
ROUGH_SLACK = 100.0


@dataclass(frozen=True)
class Spectrum:
    """Ascending, in cycles a unit of time. The shapes are rows, each with an energy of 1."""

    frequencies: Array
    shapes: Array


def require_every_mode(physics: Elasticity, key: str) -> None:
    """The optimizer sees only the modes that have the symmetries of its mesh, and others are often far lower."""
    settings, reasons = physics.settings, []
    if physics.leaves_its_plane:
        reasons.append(
            "In plane stress the optimizer sees only the modes in the plane, and a sheet vibrates far lower out of it. "
            "Mesh the part in 3D, or set problem.held_in_plane = true if guides keep it in its plane."
        )
    if settings.symmetry and not settings.held_on_symmetry:
        reasons.append(
            "Under problem.symmetry the optimizer sees only the symmetric modes, and the whole part can vibrate far "
            "lower. Mesh all of it and use problem.manufacturing.mirror, or set problem.held_on_symmetry = true if "
            "guides keep it from crossing those planes."
        )
    if reasons:
        raise InputError(f"problem.{key}: the frequency would not be that of the whole part. {' '.join(reasons)}")


class Vibration:
    def __init__(self, physics: Elasticity, stiffness: Stiffness) -> None:
        self.physics, self.stiffness, self.ranks = physics, stiffness, physics.mesh.ranks
        self.mass = physics.engine.mass_form(physics.block_size)
        self.per_volume = physics.thickness * (physics.settings.material.density or 0.0)
        self.added = np.repeat(physics.loads.point_masses(), physics.block_size) if physics.settings.masses else None
        self.free = ~physics.fixed.ravel()

    def spectrum(self, density: Array, earlier: Spectrum | None, *, thorough: bool = False) -> Spectrum:
        """For the moduli that are set. A `thorough` search also starts from new shapes, lest it has missed a mode."""
        of_material = self.mass.weighted(self.per_volume * fading(density, FADING_POWER).value)

        def mass(shape: Array) -> Array:
            return self.free * (of_material(shape) if self.added is None else of_material(shape) + self.added * shape)

        def roughly_solve(load: Array, guess: Array | None) -> Array:
            return self.stiffness.solve(load, guess, slack=min(ROUGH_SLACK, 0.5 / self.stiffness.tolerance))

        def tolerances(values: Array) -> Array:
            growth = np.minimum((values / values[0]) ** 2, MAX_MODE_SLACK / MIN_MODE_SLACK)
            slack = MIN_MODE_SLACK * growth / (10 if thorough else 1)
            return np.clip(slack * self.stiffness.tolerance, 1e-7, 0.3)

        start = [] if earlier is None else [*earlier.shapes]
        missing = FOLLOWED_MODES[self.physics.block_size] - len(start) + 2 * thorough
        start += [roughly_solve(mass(self._arbitrary(number)), None) for number in range(missing)]
        pencil = Pencil(self.stiffness.multiply_free, mass, roughly_solve, self.ranks)
        modes = lowest_modes(pencil, np.array(start), tolerances)
        return Spectrum(np.sqrt(modes.values) / (2 * np.pi), modes.shapes)

    def _arbitrary(self, number: int) -> Array:
        """A few long waves in any direction, which are the same on any partition."""
        mesh, random = self.physics.mesh, np.random.default_rng(number)
        points = (mesh.points_at(slice(mesh.owned)) - mesh.low) / (mesh.high - mesh.low)
        waves = np.sin(points @ random.normal(0, 4, (mesh.dimension, 6)) + random.uniform(0, 7, 6))
        return self.free * (waves @ random.normal(size=(6, mesh.dimension))).ravel()

    def log_sensitivity(self, spectrum: Spectrum, mode: int, density: Array, modulus_slopes: Array) -> Array:
        """The derivative of a frequency's logarithm. Of equal frequencies, only the sum of these has a meaning."""
        shape, value = spectrum.shapes[mode], (2 * np.pi * spectrum.frequencies[mode]) ** 2
        inertia = self.per_volume * fading(density, FADING_POWER).slope * self.mass.squares(shape)
        return (modulus_slopes * self.stiffness.energies(shape, shape) - value * inertia) / 2
