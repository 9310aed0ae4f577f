"""The physics. Each kind of problem is a settings class whose `build` makes the model."""

from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.heat.settings import Heat, Radiation
from lgf_fem.problems.ritz.settings import Ritz
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.problems.wave.settings import Wave

KINDS: dict[str, type[ProblemSettings]] = {
    "topology": Topology,
    "heat": Heat,
    "wave": Wave,
    "radiation": Radiation,
    "ritz": Ritz,
}
