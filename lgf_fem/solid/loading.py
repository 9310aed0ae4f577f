"""What each load case puts on a solid part: its forces, with any inertia that balances them, and its temperature."""

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.ranks import Array
from lgf_fem.physics.base import Physics
from lgf_fem.physics.elasticity import Elasticity
from lgf_fem.physics.families import families
from lgf_fem.physics.free_body import Inertia, MeanAxes
from lgf_fem.physics.heat_strain import given_rise, offset_of_field
from lgf_fem.physics.load_cases import LoadCase
from lgf_fem.physics.supports import Restraints
from lgf_fem.solid.statics import Statics


class Loading:
    def __init__(self, physics: Physics, *, direct: bool) -> None:
        assert isinstance(physics.mesh, DistributedMesh)
        self.physics, self.mesh = physics, physics.mesh
        # Of a free body: its mean axes, and just enough supports to solve with.
        self.axes: MeanAxes | None = None
        self.held: Restraints | None = None
        # That of `problem.thermal` at each owned node, above the study's datum.
        self.temperatures: Array | None = None
        if isinstance(physics, Elasticity) and physics.settings.inertia_relief:
            family = next(families(physics))
            self.axes = MeanAxes(
                family.free_motions, Inertia(family).of(np.ones(len(self.mesh.cells))), self.mesh.ranks
            )
            self.held = family.without(family.free_motions)
        if isinstance(physics, Elasticity) and (conduction := physics.conduction) is not None:
            statics = Statics(conduction, self.mesh, direct=direct)
            statics.may_iterate = self.mesh.dimension == 3
            try:
                self.temperatures = statics.solve(conduction.loads.on_solid(conduction.cases[0]))
            finally:
                statics.free_memory()

    def forces(self, case: LoadCase) -> Array:
        load = self.physics.loads.on_solid(case)
        return self.axes.balanced(load) if self.axes else load

    def rise(self, case: LoadCase) -> Array:
        """Of the temperature, at each owned node. One that is given steps up over the cells at its region's rim."""
        physics, mesh, rise = self.physics, self.mesh, np.zeros(self.mesh.owned)
        if isinstance(physics, Elasticity) and case.heating:
            rise += physics.engine.node_means(np.arange(mesh.owned))(given_rise(physics, case))
        if isinstance(physics, Elasticity) and case.is_hot and self.temperatures is not None:
            rise += self.temperatures + offset_of_field(physics)
        return rise
