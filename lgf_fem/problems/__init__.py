"""The physics. Each kind of problem is a settings class whose `build` makes the model."""

from lgf_fem.problems.base import ProblemSettings
from lgf_fem.problems.topology.settings import Topology

KINDS: dict[str, type[ProblemSettings]] = {
    "topology": Topology,
}
