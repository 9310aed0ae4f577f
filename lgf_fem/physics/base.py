"""What elasticity and conduction share: a state u on the nodes, with its supports and load cases, that solves

-div(modulus(density) flux(u)) = f.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import ufl

from lgf_fem.backends import Engine, Mirror
from lgf_fem.backends.forms import constant
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Mask
from lgf_fem.physics.load_cases import LoadCases
from lgf_fem.physics.settings import Structure
from lgf_fem.physics.supports import Supports


class Physics(ABC):
    # The state's name in the results, and the modulus of void over that of solid, unless the study gives one.
    state_name: ClassVar[str]
    default_contrast: ClassVar[float]

    def __init__(self, settings: Structure, engine: Engine, block_size: int) -> None:
        """`block_size` counts the state's components at a node."""
        self.settings, self.engine, self.mesh, self.block_size = settings, engine, engine.mesh, block_size
        if self.mesh.dimension == 1:
            raise InputError("mesh: topology optimization needs a 2D or 3D mesh, and this one is 1D.")
        self.thickness = settings.material.thickness if self.mesh.dimension == 2 else 1.0
        self.supports = Supports(settings, engine, block_size)
        # These have a row for each owned node.
        self.fixed, self.springs = self.supports.fixed, self.supports.springs
        self.loads = LoadCases(settings, engine, self.fixed, self.thickness, self.supports.sliding_supports)
        self.cases = self.loads.cases

    @abstractmethod
    def flux(self, mesh: Any, u: Any) -> Any:
        """In solid material, as an expression of UFL on a DOLFINx mesh."""

    def form(self, mesh: Any, u: Any, v: Any) -> Any:
        """The stiffness of solid material."""
        return constant(mesh, self.thickness) * ufl.inner(self.flux(mesh, u), ufl.grad(v)) * ufl.dx

    @property
    def mirrors(self) -> list[Mirror]:
        return [plane.among(self.mesh.frame.axes) for plane in self.settings.symmetry]

    def loaded_nodes(self) -> Mask:
        """Those with a load, a mass or a spring."""
        # A load that acts on the void too, such as a source of heat, needs no material.
        acts_on_void = any(load.kind.acts_on_void for load in self.settings.loads)
        acting = [] if acts_on_void else [case.load for case in self.cases]
        acting += [self.springs] if self.springs is not None and self.settings.springs else []
        loaded = sum(map(np.abs, self.loads.masses), np.zeros(self.mesh.owned))
        for values in acting:
            loaded += np.abs(values).reshape(-1, self.block_size).sum(axis=1)
        return np.asarray(loaded != 0)

    def attached_cells(self) -> tuple[Mask, list[Mask]]:
        """The cells that touch a loaded node; and those at each support."""
        held = [np.bincount(nodes, minlength=self.mesh.owned) for nodes, _ in self.supports.each.values()]
        loaded, *at_supports = (self.engine.integrate(one.astype(float)) != 0 for one in [self.loaded_nodes(), *held])
        return loaded, at_supports
