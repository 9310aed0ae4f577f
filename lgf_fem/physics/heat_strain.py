"""The strain of a rise of temperature, which is constant on each cell.

Its load is that of a pressure in the material. That follows the modulus, so any density expands freely without stress.
"""

import numpy as np

from lgf_fem.core.ranks import Array
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.interpolation import per_volume
from lgf_fem.physics.load_cases import LoadCase
from lgf_fem.physics.response_value import Partials


def given_rise(physics: Elasticity, case: LoadCase) -> Array:
    """On each cell, from the loads of a case."""
    volumes = physics.mesh.volumes
    return per_volume(sum((term() for term in case.heating), np.zeros(len(volumes))), volumes)


def offset_of_field(physics: Elasticity) -> float:
    """From the state that `problem.thermal` solves for to a rise of temperature."""
    assert physics.settings.thermal is not None
    return physics.settings.datum - physics.settings.thermal.reference


class HeatStrain:
    def __init__(self, physics: Elasticity) -> None:
        self.physics, self.gradients = physics, physics.engine.cell_gradients(physics.block_size)

    def dilations(self, state: Array) -> Array:
        return np.trace(self.gradients(state))

    def pressing(self, pressures: Array) -> Array:
        """The integral of  pressure x div v  for each unknown's v."""
        return self.gradients.forces(np.eye(self.physics.block_size)[:, :, None] * pressures)

    def load(self, rise: Array, moduli: Array) -> Array:
        return self.pressing(self.physics.thickness * self.physics.stress_per_kelvin * moduli * rise)

    def works(self, state: Array) -> Array:
        """Of each cell's load on a state, were its modulus and its rise 1."""
        physics = self.physics
        return physics.thickness * physics.stress_per_kelvin * physics.mesh.volumes * self.dilations(state)

    def held_works(self, rise: Array) -> Array:
        """The same on each cell's own free expansion."""
        return self.physics.held_work * self.physics.mesh.volumes * rise


class SheetStress:
    """What a rise adds to the squared von Mises stress of a sheet. Elsewhere it only adds a pressure."""

    def __init__(self, strain: HeatStrain, state: Array, rise: Array) -> None:
        physics, (first, shear) = strain.physics, strain.physics.lame()
        self.strain, self.pressure = strain, physics.stress_per_kelvin * rise
        self._per_dilation = 2 * (first + shear)
        self._trace = self._per_dilation * strain.dilations(state)
        self.squares = self.pressure * (self.pressure - self._trace)

    def partials(self, by_squares: Array) -> Partials:
        physics = self.strain.physics
        tensions = per_volume(-by_squares * self.pressure * self._per_dilation, physics.mesh.volumes)
        by_rise = by_squares * physics.stress_per_kelvin * (2 * self.pressure - self._trace)
        return Partials(self.strain.pressing(tensions), by_rise)
