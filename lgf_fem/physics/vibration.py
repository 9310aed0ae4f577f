"""The lowest frequencies of a design:  K(density) x = (2 pi f)^2 M(density) x,  with the consistent mass.

Below a density of 0.1 mass fades faster than stiffness (Du and Olhoff, 2007), so that the void has no low modes.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.backends import Stiffness
from lgf_fem.backends.lobpcg import Pencil, largest
from lgf_fem.backends.stopping import REDUCTION
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.families import Family
from lgf_fem.physics.free_body import FreeBody, Inertia, MeanAxes
from lgf_fem.physics.interpolation import fading
from lgf_fem.physics.modes import waves

# By dimension, the modes that are followed. An optimum can have as many equal ones as there are dimensions.
FOLLOWED_MODES = {2: 3, 3: 4}
FADING_POWER = 6.0
# The lowest mode's error in energy, as a multiple of the solver's tolerance.
MIN_MODE_SLACK = 30.0
# That of a higher mode grows with the fourth power of its frequency, up to this multiple.
MAX_MODE_SLACK = 300.0
MAX_ROUNDS = 200
# A solve that only preconditions leaves this share of its first error.
ROUGHNESS = 0.1
# A mode has no mass if its eigenvalue is below this share of the first.
MIN_MASS_SHARE = 1e-13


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
    def __init__(self, family: Family, stiffness: Stiffness, free_body: FreeBody | None) -> None:
        self.mesh, self.stiffness, self.free_body = family.physics.mesh, stiffness, free_body
        self.inertia = Inertia(family)

    def spectrum(self, density: Array, earlier: Spectrum | None, *, thorough: bool = False) -> Spectrum:
        """For the moduli that are set. A `thorough` search also starts from new shapes, lest it has missed a mode."""
        mesh, stiffness, body = self.mesh, self.stiffness, self.free_body
        whole = self.inertia.of(fading(density, FADING_POWER).value)
        axes = MeanAxes(body.motions, whole, mesh.ranks) if body else None

        def mass(shape: Array) -> Array:
            return whole(axes.centred(shape) if axes else shape)

        def roughly_solve(loads: list[Array]) -> list[Array]:
            return stiffness.solve_all(loads, slack=ROUGHNESS / REDUCTION / stiffness.tolerance)

        def tolerances(values: Array) -> Array:
            shares = np.maximum(values / (values[0] or 1.0), MIN_MASS_SHARE)
            slack = np.minimum(MIN_MODE_SLACK / shares**2, MAX_MODE_SLACK) / (10 if thorough else 1)
            return np.where(shares > MIN_MASS_SHARE, values * np.clip(slack * stiffness.tolerance, 1e-7, 0.3), np.inf)

        start = [body.anchored(shape) if body else shape for shape in ([] if earlier is None else earlier.shapes)]
        missing = FOLLOWED_MODES[mesh.dimension] - len(start) + 2 * thorough
        start += roughly_solve([mass(self.inertia.free * waves(mesh, mesh.dimension, seed)) for seed in range(missing)])
        modes = largest(Pencil(stiffness.multiply_free, mass, roughly_solve, mesh.ranks), start, tolerances, MAX_ROUNDS)
        if not modes.values.max(initial=0.0) > 0:
            raise SolveError("nothing that can move has any mass, so there is no frequency.")
        if not modes.has_settled:
            raise SolveError(f"the lowest frequencies did not settle in {MAX_ROUNDS} rounds.")
        moving = modes.values > MIN_MASS_SHARE * modes.values[0]
        shapes = np.array([axes.centred(shape) if axes else shape for shape in modes.shapes[moving]])
        return Spectrum(1 / (2 * np.pi * np.sqrt(modes.values[moving])), shapes)

    def log_sensitivity(self, spectrum: Spectrum, mode: int, density: Array, modulus_slopes: Array) -> Array:
        """The derivative of a frequency's logarithm. Of equal frequencies, only the sum of these has a meaning."""
        shape, value = spectrum.shapes[mode], (2 * np.pi * spectrum.frequencies[mode]) ** 2
        inertia = fading(density, FADING_POWER).slope * self.inertia.products(shape, shape)
        return (modulus_slopes * self.stiffness.energies(shape, shape) - value * inertia) / 2
