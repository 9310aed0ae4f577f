"""The physics. A kind of problem is a settings class, and what builds its model from (settings, mesh, solver)."""

from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.heat.settings import Heat, Radiation
from lgf_fem.problems.ritz.settings import Ritz
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.problems.wave.settings import Wave

# Builders are named and not imported, so that reading a study needs neither DOLFINx nor torch.
KINDS: dict[str, tuple[type[ProblemSettings], str]] = {
    "topology": (Topology, "lgf_fem.problems.topology.model:TopologyModel"),
    "heat": (Heat, "lgf_fem.problems.heat.model:HeatModel"),
    "wave": (Wave, "lgf_fem.problems.wave.model:WaveModel"),
    "radiation": (Radiation, "lgf_fem.problems.heat.radiation:RadiationModel"),
    "ritz": (Ritz, "lgf_fem.problems.ritz.model:RitzModel"),
}


def mesh_loader(kind: str) -> str:
    """The name of what gives a kind its mesh from (mesh settings, settings, solver, ranks)."""
    return "lgf_fem.problems.topology.engines:load_mesh" if kind == "topology" else "lgf_fem.problems.meshes:load_mesh"
