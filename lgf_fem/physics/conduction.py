"""Steady heat conduction:  -div(conductivity grad(T)) = source."""

from typing import Any

import ufl

from lgf_fem.backends import Engine
from lgf_fem.backends.forms import constant
from lgf_fem.physics.base import Physics
from lgf_fem.physics.settings import Structure


class Conduction(Physics):
    state_name = "temperature"
    default_contrast = 1e-3

    def __init__(self, settings: Structure, engine: Engine) -> None:
        super().__init__(settings, engine, block_size=1)

    def flux(self, mesh: Any, u: Any) -> Any:
        """The heat flux, reversed."""
        return constant(mesh, self.settings.material.conductivity) * ufl.grad(u)
